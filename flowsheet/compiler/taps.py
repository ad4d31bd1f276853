"""Open a system's dead times: give each delayed variable another value than its source's present one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca

from flowsheet.common.signal import Signal
from flowsheet.compiler.expressions import column, scalars
from flowsheet.compiler.hybrid import Parts
from flowsheet.compiler.system import System, functions_of


class Opening:
    """A system under rewriting. Add states, inputs and parameters, and then ask for the result.

    `arguments`, `rates` and `parts` are the old system's. Its delayed variables may stand in whatever is added.
    """

    def __init__(self, system: System) -> None:
        assert system.hybrid
        self.old, self.hybrid, self.arguments = system, system.hybrid, system.symbols()
        self.parts, self.rates = self.hybrid.at(self.arguments), scalars(system.dynamics(*self.arguments)[0])
        self._added: dict[str, list[tuple[Signal, ca.SX]]] = {"states": [], "inputs": [], "parameters": []}

    def add(self, group: str, signals: Sequence[Signal]) -> ca.SX:
        """New symbols at the end of a `group`. New states need as many more `rates`."""
        symbols = ca.SX.sym(group, len(signals))
        self._added[group] += zip(signals, scalars(symbols), strict=True)
        return symbols

    def count(self, group: str) -> int:
        return len(getattr(self.old, group)) + len(self._added[group])

    def system(self, values: Sequence[ca.SX], parts: Parts) -> System:
        """With each delay giving its one of `values`. A variable that its own value depends on is still solved for."""
        old, (x, z, u, p, t) = self.old, self.arguments
        unknowns, residuals = scalars(z), scalars(old.dynamics(*self.arguments)[1])
        waiting = {delay.tap: value for delay, value in zip(old.delays, values, strict=True)}
        for row, value in waiting.items():
            residuals[row] = (unknowns[row] - value) / old.algebraics[row].nominal
        solved = _in_order(waiting, lambda rows: column([unknowns[row] for row in rows]))
        kept = [row for row in range(len(unknowns)) if row not in solved]
        results = [column(self.rates), column([residuals[row] for row in kept]), old.outputs(*self.arguments)]
        results += [old.constraints(*self.arguments) if old.constraints else ca.SX(0, 1), *parts]
        if solved:
            symbols, definitions = (column([source[row] for row in solved]) for source in (unknowns, waiting))
            results = ca.substitute_inplace([symbols], [definitions], [ca.SX(one) for one in results], False)[1]
        signals = {group: (*getattr(old, group), *(one for one, _ in added)) for group, added in self._added.items()}
        x, u, p = (
            ca.vertcat(own, *(one for _, one in added))
            for own, added in zip((x, u, p), self._added.values(), strict=True)
        )
        arguments = [x, column([unknowns[row] for row in kept]), u, p, t]
        named = [*self._added["states"], *self._added["inputs"]]
        dynamics, outputs = functions_of(
            arguments, results[0], results[1], ca.vertcat(results[2], *(one for _, one in named))
        )
        return replace(
            old,
            kind="continuous" if signals["states"] else old.kind,
            algebraics=tuple(old.algebraics[row] for row in kept),
            variables=(*old.variables, *(one for one, _ in named)),
            dynamics=dynamics,
            outputs=outputs,
            hybrid=self.hybrid.rewritten(arguments, Parts(*results[4:])),
            constraints=old.constraints and ca.Function("constraints", arguments, [results[3]]),
            **signals,  # type: ignore[arg-type]
        )


def _in_order(values: dict[int, ca.SX], symbols: Callable[[Sequence[int]], ca.SX]) -> list[int]:
    """The rows whose values can be put in one after the other."""
    order, waiting = list[int](), list(values)
    while waiting:
        blocked = ca.which_depends(column([values[row] for row in waiting]), symbols(waiting), 1, True)
        if all(blocked):
            break
        order += [row for row, waits in zip(waiting, blocked, strict=True) if not waits]
        waiting = [row for row, waits in zip(waiting, blocked, strict=True) if waits]
    return order
