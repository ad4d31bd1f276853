"""A misspelt keyword to anything public gets the nearest name, and the user's line."""

import inspect
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from difflib import get_close_matches
from functools import wraps
from types import CodeType, FrameType, FunctionType
from typing import Any, TypeVar

from flowsheet.common.errors import DataError, ModelError, located
from flowsheet.common.names import unknown

Kind = TypeVar("Kind", bound=type)

_PACKAGES = ("flowsheet", "library", "estimators", "mpc")
_HOME = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
OUR_FOLDERS = tuple(os.path.join(_HOME, package) + os.sep for package in _PACKAGES)


class MisspeltKeyword(ModelError, TypeError):
    """It is a TypeError too, as Python's own is."""


class MisspeltReadingOption(MisspeltKeyword, DataError):
    """Of `Record.from_pandas`, whose callers catch DataError."""


def check_exports(package: dict[str, Any]) -> None:
    """Check the keywords of everything in a package's `__all__`. `package` is its globals."""
    for name in package["__all__"]:
        value = package[name]
        if isinstance(value, type) and not issubclass(value, Exception):
            check_class(value)
        elif isinstance(value, FunctionType) and (checked := _checked(value)) is not value:
            # Pickle finds a function by its module, and the defining one keeps the bare function.
            checked.__module__ = package["__name__"]
            package[name] = checked


def check_class(kind: Kind) -> Kind:
    """Check the keywords of a class's constructor and public methods, and of its subclasses', present and future."""
    for base in kind.__mro__:
        if _is_ours(base):
            _check_members(base)
    if not hasattr(kind, "_checks_keywords"):
        _check_subclasses(kind)
    return kind


def _check_subclasses(kind: Any) -> None:
    own = vars(kind).get("__init_subclass__")

    def __init_subclass__(cls: type, /, **options: Any) -> None:
        (own.__get__(None, cls) if own else super(kind, cls).__init_subclass__)(**options)
        _check_members(cls)

    kind.__init_subclass__, kind._checks_keywords = classmethod(__init_subclass__), True
    waiting = kind.__subclasses__()
    for subclass in waiting:
        _check_members(subclass)
        waiting += subclass.__subclasses__()


def _check_members(kind: type) -> None:
    """Of a user's class only the constructor. The compiler calls `equations`, and reads its place from its code."""
    for name, member in list(vars(kind).items()):
        is_public = name == "__call__" or not (name.startswith("_") or name == "equations")
        if name == "__init__" or (is_public and _is_ours(kind)):
            function = member.__func__ if isinstance(member, classmethod | staticmethod) else member
            if isinstance(function, FunctionType) and (checked := _checked(function)) is not function:
                setattr(kind, name, checked if function is member else type(member)(checked))


def _is_ours(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in _PACKAGES


def _checked(function: FunctionType) -> Any:
    """Keywords are compared before the call, so a TypeError from within it passes untouched."""
    if function.__code__.co_filename == __file__:
        return function
    # A user's decorator may take keywords of its own.
    bare = inspect.unwrap(function) if _is_ours(function) else function
    accepted = frozenset(_named(bare.__code__))
    is_bound = not accepted.isdisjoint(("self", "cls"))
    if bare.__code__.co_flags & inspect.CO_VARKEYWORDS and not _required(bare, is_bound):
        return function  # whatever it passes them on to is checked

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if keywords and not accepted.issuperset(keywords):
            _refuse(bare, arguments, keywords)
        return function(*arguments, **keywords)

    return checked


def _named(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[code.co_posonlyargcount : code.co_argcount + code.co_kwonlyargcount]


def _required(function: Callable[..., Any], given: int) -> list[str]:
    """The arguments with no default that are left after so many by position."""
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount - len(function.__defaults__ or ())]
    by_name = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    return [*positional[given:], *(name for name in by_name if name not in (function.__kwdefaults__ or ()))]


def _refuse(function: Callable[..., Any], arguments: tuple[Any, ...], keywords: Collection[str]) -> None:
    code = function.__code__
    known = _named(code)
    stray = [name for name in keywords if name not in known]
    if code.co_flags & inspect.CO_VARKEYWORDS:
        # Only a keyword that stands in for a missing argument is sure to be wrong.
        missing = [name for name in _required(function, len(arguments)) if name not in keywords]
        stray = [close for name in missing for close in get_close_matches(name, stray, n=1)]
    if stray:
        raise misspelt_keyword(stray[0], known, _title(code, function.__name__, arguments[0] if arguments else None))


def misspelt_keyword(
    name: str, known: Iterable[str], title: str = "", kind: type[ModelError] = MisspeltKeyword
) -> ModelError:
    """The error for a keyword that `title` does not take, at the line that wrote it.

    The keyword may have come through the `**options` of subclasses and helpers, whose own names then count as known.
    """
    names, users = list(known), None
    for frame in _callers():
        code = frame.f_code
        if code.co_filename == __file__:
            continue
        is_ours, passed = code.co_filename.startswith(OUR_FOLDERS), _passes(frame, name)
        if passed:
            names += _named(code)
        if passed and is_ours and not title.startswith("block "):
            first = frame.f_locals.get(code.co_varnames[0])
            title = _title(code, code.co_name, first)
        if not is_ours:
            users = frame
        if users and not passed:
            break
    names = [one for one in dict.fromkeys(names) if one not in ("self", "cls", name)]
    place = (users.f_code.co_filename, users.f_lineno) if users else ("<unknown>", 0)
    return located(unknown(name, names, "keyword"), title, place, kind)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def _passes(frame: FrameType, name: str) -> bool:
    """Whether the function was itself given `name` among its `**options`."""
    code = frame.f_code
    if not code.co_flags & inspect.CO_VARKEYWORDS:
        return False
    place = code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARARGS)
    options = frame.f_locals.get(code.co_varnames[place])
    return isinstance(options, dict) and name in options


def _title(code: CodeType, name: str, first: Any) -> str:
    """A method goes by the class of its object, and not by the base that defines it."""
    if first is None or not code.co_argcount or code.co_varnames[0] not in ("self", "cls"):
        return f"{name}()"
    owner = (first if isinstance(first, type) else type(first)).__name__
    return f"{owner}()" if name in ("__init__", "__call__") else f"{owner}.{name}()"
