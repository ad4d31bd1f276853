"""A program's operations as C, for the compiled backend and for export."""

from collections.abc import Iterator, Mapping, Sequence

from flowsheet.codegen.definitions import names_in, prototype, reachable, translate
from flowsheet.common.errors import ModelError
from flowsheet.program.operations import Call, Operation, Repeat, Solve, walk
from flowsheet.program.program import Program
from flowsheet.solvers.active_set import iteration_limit

_INCLUDES = '#include <math.h>\n#include <string.h>\n\n#include "kernels.h"\n'


class Source:
    """Each of `routines` as `void name(double *data, double *work)`, where `work` holds `work_size` doubles.

    Names that start with `fs_` are those of the kernels. All that this adds, but for the routines, is static or hidden.
    """

    def __init__(self, program: Program, routines: Mapping[str, Sequence[Operation]]) -> None:
        self._slots, self._routines = program.slots, routines
        operations = list(walk([operation for routine in routines.values() for operation in routine]))
        self._calls = {id(operation): operation for operation in operations if isinstance(operation, Call)}
        functions = [call.function for call in self._calls.values()]
        names, self._definitions, sizes = translate(functions)
        self._names = dict(zip(self._calls, zip(names, sizes, strict=True), strict=True))
        self._spare = max((definition.spare for definition in self._definitions.values()), default=0)
        solves = [self._solver_work(operation) for operation in operations if isinstance(operation, Solve)]
        self.kernels = ("dense.c", "qp.c") if solves else ("dense.c",)  # the hand-written files to build with this
        self.work_size = max([1, *solves, *(self._spare + size.work for size in sizes)])

    def whole(self) -> str:
        """One translation unit, in which the routines are static too."""
        texts = [
            ("" if part.kind == "helper" else "static fs_APART ") + part.text for part in self._definitions.values()
        ]
        return "\n\n".join([_INCLUDES, *texts, self._entry_points("static ")])

    def units(self, length: int) -> list[tuple[bool, str]]:
        """Translation units of about `length` characters, to be compiled at once, and whether each is straight-line."""
        units = []
        for kind in ("straight", "loops"):
            groups = [[self._entry_points()]] if kind == "loops" else []
            for part in self._definitions.values():
                if part.kind == kind:
                    if not groups or sum(map(len, groups[-1])) + len(part.text) > length:
                        groups.append([])
                    groups[-1].append(part.text)
            units += [(kind == "straight", self._unit("\n\n".join(group))) for group in groups]
        return units

    def _unit(self, text: str) -> str:
        needs = names_in(text)
        shared = [name for name in needs if name in self._definitions and self._definitions[name].kind != "helper"]
        heads = [f'__attribute__((visibility("hidden"))) fs_APART {prototype(name)};' for name in shared]
        helpers = [helper.text for helper in reachable(needs, self._definitions, helpers_only=True)]
        return "\n".join([_INCLUDES, *heads, *helpers, text, ""])

    def _entry_points(self, storage: str = "") -> str:
        parts = [self._call(f"call{number}", call) for number, call in enumerate(self._calls.values())]
        numbers = {key: number for number, key in enumerate(self._calls)}
        for name, operations in self._routines.items():
            body = "".join(self._statements(operations, numbers, "  "))
            parts.append(f"{storage}void {name}(double *data, double *work)\n{{\n  (void)data, (void)work;\n{body}}}\n")
        return "\n".join(parts)

    def _statements(self, operations: Sequence[Operation], numbers: Mapping[int, int], indent: str) -> Iterator[str]:
        for operation in operations:
            match operation:
                case Call():
                    yield f"{indent}call{numbers[id(operation)]}(data, work);\n"
                case Solve():
                    yield f"{indent}{self._solve(operation)}\n"
                case Repeat(flag, limit, body):
                    i, going = f"i{len(indent) // 2}", f"data[{self._slots[flag].offset}] != 0"
                    yield f"{indent}for (int {i} = 0; {i} < {limit} && {going}; ++{i}) {{\n"
                    yield from self._statements(body, numbers, indent + "  ")
                    yield f"{indent}}}\n"
                case _:
                    raise ModelError(operation.reason)

    def _call(self, name: str, call: Call) -> str:
        function, size = self._names[id(call)]
        lines = [
            f"const double *arg[{size.arguments + 1}] = {{{', '.join(map(self._at, call.reads)) or 0}}};",
            f"double *res[{size.results + 1}] = {{{', '.join(map(self._at, call.outputs)) or 0}}};",
            f"int iw[{size.integers + 1}] = {{0}};",
            f"{function}(arg, res, iw, work + {self._spare}, work);",
            *(
                f"memcpy({self._at(target)}, {self._at(source)}, {self._slots[target].size} * sizeof *data);"
                for source, target in call.copies
            ),
        ]
        body = "".join(f"  {line}\n" for line in lines)
        return f"static void {name}(double *data, double *work)\n{{\n  (void)data;\n{body}}}\n"

    def _solve(self, solve: Solve) -> str:
        n, m = self._slots[solve.gradient].size, self._slots[solve.penalty].size
        problem = (solve.hessian, solve.gradient, solve.rows, solve.lower, solve.upper)
        given = ", ".join(map(self._at, (*problem, solve.row_lower, solve.row_upper, solve.penalty)))
        found = f"{self._at(solve.solution)}, {self._at(solve.multipliers)}"
        status = f"data[{self._slots[solve.status].offset}]"
        return f"{status} = fs_qp({n}, {m}, {given}, {iteration_limit(n + m)}, {found}, work, work + 2);"

    def _solver_work(self, solve: Solve) -> int:
        n, m = self._slots[solve.gradient].size, self._slots[solve.penalty].size
        padded = -(-n // 4) * 4
        return 2 + padded * (5 * padded // 2 + 9) + 5 * (n + m)

    def _at(self, slot: str) -> str:
        return f"data + {self._slots[slot].offset}"
