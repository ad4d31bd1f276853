"""Users' names and descriptions as C identifiers and comments, which they can neither break nor escape."""

import math
import re
import unicodedata
from collections.abc import Iterable

from flowsheet.common.errors import ModelError

# Keywords of C and C++, and what the standard headers and common compilers define as macros.
_TAKEN = re.compile(
    r"""alignas|alignof|and|and_eq|asm|auto|bitand|bitor|bool|break|case|catch|char|char(8|16|32)_t|class|co_await
    |co_return|co_yield|compl|complex|concept|const|const_cast|consteval|constexpr|constinit|continue|decltype|default
    |delete|do|double|dynamic_cast|else|enum|errno|explicit|export|extern|false|float|for|friend|goto|i386|if|imaginary
    |inline|int|linux|long|math_errhandling|mutable|namespace|new|noexcept|noreturn|not|not_eq|nullptr|operator|or|or_eq
    |private|protected|public|register|reinterpret_cast|requires|restrict|return|short|signed|sizeof|static
    |static_assert|static_cast|stderr|stdin|stdout|struct|switch|template|this|thread_local|throw|true|try|typedef
    |typeid|typename|typeof|typeof_unqual|union|unix|unsigned|using|virtual|void|volatile|wchar_t|while|xor|xor_eq
    |I|L_tmpnam|L_ctermid|P_tmpdir|BUFSIZ|DOMAIN|EDOM|EOF|ERANGE|HUGE|INFINITY|MAXFLOAT|NAN|NULL|OVERFLOW|UNDERFLOW
    |(FILENAME|FOPEN|TMP|RAND|SIZE|INT|UINT|LONG|CHAR|DBL|FLT)_(MAX|MIN)|(FP|HUGE|MATH|SEEK|EXIT|FLOWSHEET)_[A-Z0-9_]+
    |M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_2|PI_4|1_PI|2_PI|2_SQRTPI|SQRT2|SQRT1_2|TWOPI|SQRT3)""",
    re.VERBOSE,
)
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_TAKEN_FILES = {"check", "example", "features", "float", "limits", "math", "stddef", "stdint", "stdio", "stdlib"}
_TAKEN_FILES |= {"string", "strings", "time"}
_SIGNS = {"°": "deg", "·": "*", "×": "x", "−": "-", "–": "-", "—": "-", "²": "^2", "³": "^3", "µ": "u", "±": "+-"}


def identifier(name: str) -> str:
    """`effect1.holdup` becomes effect1_holdup, `x[3]` x_3, `θ` theta, and `double` double_."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", _ascii(name)).strip("_")
    word = word if word[:1].isalpha() else f"v{word}"
    return f"{word}_" if _TAKEN.fullmatch(word) else word


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct identifiers. Of names that give the same one, any that needs no change keeps it; others get a number."""
    wanted = {name: identifier(name) for name in names}
    given = {name: word for name, word in wanted.items() if name == word}
    used, reserved = set(given), set(wanted.values())
    for name, first in wanted.items():
        word, number = first, 1
        while name not in given and (word in used or (word != first and word in reserved)):
            number += 1
            word = f"{first.rstrip('_')}_{number}"
        used.add(given.setdefault(name, word))
    return [given[name] for name in wanted]


def prefix(name: object, default: str) -> str:
    """The export's name, which starts each of its symbols and names its files."""
    if name is None:
        return _usable(default).lower()
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ModelError(
            f"name={name!r} cannot start a C symbol. Use letters, digits and single underscores, as in "
            f"{_usable(str(name))!r}."
        )
    if name.lower() in _TAKEN_FILES:
        raise ModelError(f"name={name!r} would clash with another C file. Use {_usable(name)!r}, for example.")
    return name


def comment(text: str) -> str:
    """One line of printable ASCII that cannot end a comment, start one, or form a trigraph."""
    line = " ".join(_ascii(text).replace("\\", "/").split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)


def literal(value: float) -> str:
    """A double, exactly."""
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def _usable(name: str) -> str:
    word = identifier(name).rstrip("_")
    return f"{word}_c" if word.lower() in _TAKEN_FILES else word


def _ascii(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text.translate(str.maketrans(_SIGNS)))
    return "".join(_spelt(character) for character in decomposed if not unicodedata.combining(character))


def _spelt(character: str) -> str:
    if character.isascii():
        return character if character.isprintable() else " "
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        return word if greek[1] == "SMALL" else word.title()
    return f"u{ord(character):04x}" if character.isalnum() else " "
