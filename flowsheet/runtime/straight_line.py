"""Rewrite the straight-line C of a scalar (SX) function, alone or under a loop over columns.

CasADi tests each argument for null at every use, which makes the code slow to compile and to run. Here that is done
once. Under a loop, plain arithmetic is done on several columns at a time.
"""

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
_MOST_PACKS = 2048  # they live on the stack


@dataclass(frozen=True)
class StraightLine:
    """Statements that read x0, x1, ... and write y0, y1, ..., and how many entries of each they reach."""

    statements: str
    inputs: dict[int, int]
    outputs: dict[int, int]

    @property
    def spare(self) -> int:
        return self._zeros + max(self.outputs.values(), default=0)

    @property
    def _zeros(self) -> int:
        return max(self.inputs.values(), default=0)

    def scalar(self) -> str:
        """The body of the function."""
        lines = [self._given(index) for index in self.inputs]
        lines += [f"  double *y{i} = res[{i}] ? res[{i}] : spare + {self._zeros};\n" for i in self.outputs]
        return f"{''.join(lines)}{self.statements}  return 0;\n"

    def packed(self, loop: str) -> str | None:
        """The body that replaces `loop`, if that only maps this function over columns and packs would pay."""
        match = _LOOP.search(loop)
        if not match or "casadi_" in loop[: match.start()] or _NOT_ARITHMETIC.search(self.statements):
            return None
        columns = int(match[1])
        moving = {
            int(i): int(rows) for i, rows in re.findall(r"arg1\[(\d+)\]\+=(\d+)", match[2]) if int(i) in self.inputs
        }
        results = {int(i): int(rows) for i, rows in re.findall(r"res1\[(\d+)\]\+=(\d+)", match[2]) if int(rows)}
        packs = sum(moving.values()) + sum(results.values())
        if columns < 3 or results != self.outputs or packs > min(_MOST_PACKS, self.statements.count("\n") // 3):
            return None

        def spread(match: re.Match[str]) -> str:
            return match[0] if match[2] and int(match[2]) in moving else f"=fs_SPREAD({match[1]});"

        statements = re.sub(rf"=(x(\d+)\[\d+\]|{_NUMBER});", spread, self.statements)
        statements = re.sub(r"casadi_sq\((a\d+)\)", r"\1*\1", statements).replace("  double a", "  fs_pack a")
        lines = [self._given(index) for index in self.inputs if index not in moving]
        lines.append(f"  for (int first = 0; first < {columns}; first += fs_LANES) {{\n")
        for i, rows in moving.items():
            lines.append(f"  fs_pack x{i}[{rows}];\n  fs_gather(arg[{i}], {rows}, {columns}, first, x{i});\n")
        lines += [f"  fs_pack y{i}[{rows}];\n" for i, rows in results.items()]
        lines.append(statements)
        lines += [f"  fs_scatter(y{i}, {rows}, {columns}, first, res[{i}]);\n" for i, rows in results.items()]
        return f"{''.join(lines)}  }}\n  return 0;\n"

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
