"""Rewrite the straight-line C of a scalar (SX) function, alone or under a loop over columns.

CasADi tests each argument for null at every use, which makes the code slow to compile and to run. Here that is done
once. Under a loop, plain arithmetic is done on several columns at a time.
"""

import math
import re
from dataclasses import dataclass

_READ = re.compile(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\] : 0")
_WRITE = re.compile(r"if \(res\[(\d+)\]!=0\) res\[\d+\]\[(\d+)\]")
_STRAIGHT = re.compile(r"(?:  (?:double a\d|a\d+=|if \(res\[\d+\]!=0\) res\[).*\n)+  return 0;\n")
_NUMBER = r"-?\d[\d.e+-]*"
_NOT_ARITHMETIC = re.compile(
    rf"^  a\d+=(?!(?:\((?:a\d+|{_NUMBER})?[-+*/]a\d+\)|a\d+|{_NUMBER}|x\d+\[\d+\]|casadi_sq\(a\d+\));)", re.MULTILINE
)
_LOOP = re.compile(
    r"  for \(i=0; i<(\d+); \+\+i\) \{\n    if \(casadi_f\d+\(arg1, res1, iw, w, 0\)\) return 1;\n"
    r"((?:    if \((?:arg|res)1\[\d+\]\) \w+\[\d+\]\+=\d+;\n)+)  \}\n  return 0;\n$"
)
_LOCAL = re.compile(r"\ba\d+")
_LONGEST = 2000  # statements in one function
_MOST_PACKS = 2048  # they live on the stack


@dataclass(frozen=True)
class StraightLine:
    """Statements that read x0, x1, ... and write y0, y1, ..., and how many entries of each they reach."""

    statements: str
    inputs: dict[int, int]
    outputs: dict[int, int]

    @property
    def spare(self) -> int:
        """Room for zeros in place of a null input, for a null output, and for the locals of a function in parts."""
        return self._stand_ins + (len(_LOCAL.findall(self.statements.partition("=")[0])) if self._is_long else 0)

    @property
    def _stand_ins(self) -> int:
        return self._zeros + max(self.outputs.values(), default=0)

    @property
    def _is_long(self) -> bool:
        return self.statements.count("\n") > _LONGEST

    @property
    def _zeros(self) -> int:
        return max(self.inputs.values(), default=0)

    def scalar(self) -> list[str]:
        """The bodies of functions to call in order: several if it is long, as compile time grows faster than length."""
        parts = _parts(self.statements, self._stand_ins) if self._is_long else [self.statements]
        return [self._body(part) for part in parts]

    def _body(self, statements: str) -> str:
        lines = [self._given(index) for index in self.inputs if f"x{index}[" in statements]
        written = [index for index in self.outputs if f"y{index}[" in statements]
        lines += [f"  double *y{i} = res[{i}] ? res[{i}] : spare + {self._zeros};\n" for i in written]
        return f"{''.join(lines)}{statements}  return 0;\n"

    def packed(self, loop: str) -> tuple[str, int] | None:
        """If `loop` only maps this function and packs would pay: a body for iw[0] columns, and how many `loop` has."""
        match = _LOOP.search(loop)
        if not match or "casadi_" in loop[: match.start()] or _NOT_ARITHMETIC.search(self.statements):
            return None
        columns = int(match[1])
        moving = {
            int(i): int(rows) for i, rows in re.findall(r"arg1\[(\d+)\]\+=(\d+)", match[2]) if int(i) in self.inputs
        }
        results = {int(i): int(rows) for i, rows in re.findall(r"res1\[(\d+)\]\+=(\d+)", match[2]) if int(rows)}
        packs = sum(moving.values()) + sum(results.values())
        if columns < 2 or results != self.outputs or packs > min(_MOST_PACKS, self.statements.count("\n") // 3):
            return None

        def spread(match: re.Match[str]) -> str:
            return match[0] if match[2] and int(match[2]) in moving else f"=fs_SPREAD({match[1]});"

        statements = re.sub(rf"=(x(\d+)\[\d+\]|{_NUMBER});", spread, self.statements)
        statements = re.sub(r"casadi_sq\((a\d+)\)", r"\1*\1", statements).replace("  double a", "  fs_pack a")
        lines = [self._given(index) for index in self.inputs if index not in moving]
        lines.append("  for (int first = 0; first < iw[0]; first += fs_LANES) {\n")
        for i, rows in moving.items():
            lines.append(f"  fs_pack x{i}[{rows}];\n  fs_gather(arg[{i}], {rows}, iw[0], first, x{i});\n")
        lines += [f"  fs_pack y{i}[{rows}];\n" for i, rows in results.items()]
        lines.append(statements)
        lines += [f"  fs_scatter(y{i}, {rows}, iw[0], first, res[{i}]);\n" for i, rows in results.items()]
        return f"{''.join(lines)}  }}\n  return 0;\n", columns

    def _given(self, index: int) -> str:
        return f"  const double *x{index} = casadi_given(arg[{index}], {self.inputs[index]}, spare);\n"


def parse_straight_line(body: str) -> StraightLine | None:
    """None if this is the body of another kind of function."""
    if not _STRAIGHT.fullmatch(body):
        return None
    statements = _WRITE.sub(r"y\1[\2]", _READ.sub(r"x\1[\2]", body.removesuffix("  return 0;\n")))
    return StraightLine(statements, _extents(_READ, body), _extents(_WRITE, body))


def _extents(pattern: re.Pattern[str], body: str) -> dict[int, int]:
    return {argument: entry + 1 for argument, entry in sorted((int(a), int(e)) for a, e in pattern.findall(body))}


def _parts(statements: str, first: int) -> list[str]:
    """Equal parts, which hand their locals on through `spare`, from entry `first`."""
    lines = [line for line in statements.splitlines(keepends=True) if not line.startswith("  double")]
    length = math.ceil(len(lines) / math.ceil(len(lines) / _LONGEST))
    parts: list[str] = []
    needed_later: set[str] = set()
    for start in reversed(range(0, len(lines), length)):
        texts, last_write, loaded = [], {}, set()
        for line in lines[start : start + length]:
            target, _, expression = line.partition("=")
            for local in _LOCAL.findall(expression):
                if local not in last_write and local not in loaded:
                    loaded.add(local)
                    texts.append(f"  {local}=spare[{first + int(local[1:])}];\n")
            if target[2] == "a":
                last_write[target[2:]] = len(texts)
            texts.append(line)
        for local in needed_later & last_write.keys():
            texts[last_write[local]] += f"  spare[{first + int(local[1:])}]={local};\n"
        needed_later = (needed_later - last_write.keys()) | loaded
        parts.insert(0, f"  double {', '.join(sorted(loaded | last_write.keys()))};\n{''.join(texts)}")
    return parts
