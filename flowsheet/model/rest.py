"""The search for a point at which nothing changes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import listing
from flowsheet.compiler.expressions import symbol_keys
from flowsheet.compiler.system import System, names_of
from flowsheet.model.assumptions import broken_at, is_delicate
from flowsheet.model.calls import Point, jacobian
from flowsheet.model.diagnosis import at_bounds, undefined_at, unmet
from flowsheet.model.integration import RETRIES
from flowsheet.model.layers import Fluxes, Layers
from flowsheet.model.newton import Equations, Root
from flowsheet.model.settling import slow_stretches, stretches
from flowsheet.model.stepper import RTOL, Stepper
from flowsheet.model.values import Array

FREE_MORE = "Name in free= one input or parameter for each variable in fix=."
_LARGEST_DENSE = 700  # states; for eigenvalues and slow steps
_QUICK = 10  # iterations
_FEW_RETRIES = 12  # a plant that runs away or cycles would otherwise take minutes to give up on
_STRETCHES, _MORE_STRETCHES = 14, 40
_STIFFEST = 1e11  # a stretch, in the shortest time constant, that CVODES still takes accurately
_SLOWED, _CLOSE, _THERE = 1e-2, 1e-3, 1e-7  # distances, in each state's size
_MOST_TOTALS_TRIED = 20
_SWITCHES = (ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)  # whose slope is zero wherever they have one


class Search:
    """The equations of a steady state, in x, z and the freed inputs and parameters."""

    def __init__(self, system: System, start: Point, fixed: Mapping[str, float], freed: Sequence[str]) -> None:
        self._system, self._start, self._fixed, self._freed = system, start, fixed, freed
        x, z, _, _, _ = arguments = system.symbols()
        rhs, residual = system.dynamics(*arguments)
        misses = system.reader(list(fixed))(*arguments) - ca.DM(list(fixed.values()))
        everything = system.states + system.algebraics + system.inputs + system.parameters
        first_given = x.numel() + z.numel()
        sought = np.array([row < first_given or s.name in freed for row, s in enumerate(everything)] + [False])
        self._sought, self._count = np.flatnonzero(sought), x.numel()
        self.signals = tuple(everything[row] for row in self._sought)
        symbols = ca.vertcat(*arguments)
        self._symbols = symbols[self._sought.tolist(), 0], symbols[np.flatnonzero(~sought).tolist(), 0]
        self._rates, self._others = rhs - x if system.kind == "discrete" else rhs, ca.vertcat(residual, misses)
        self.equations = self._equations(self._rates)
        self.data = start.values[~sought]
        self._on_the_way: list[str] = []  # what the model assumes, and was not so when the plant was left to run
        self._length = 0.0  # of the last stretch of such a run
        self.guess = np.array([fixed.get(s.name, v) for s, v in zip(self.signals, start.values[sought], strict=True)])

    def _equations(self, balances: ca.SX) -> Equations:
        return Equations(*self._symbols, ca.vertcat(balances, self._others), self.signals)

    def first_attempt(self) -> Root:
        """A column that starts from its feed is far from rest, and there Newton's method alone only wastes time."""
        equations, system = self.equations, self._system
        if system.kind == "continuous" and is_delicate(system):
            if (root := equations.newton(self.guess, self.data, iterations=_QUICK)).converged:
                return equations.newton(root.values, self.data)
            if (root := equations.relax(self.guess, self.data, self._count)).converged:
                return root
        return equations.solve(self.guess, self.data)

    def point(self, values: Array) -> Point:
        point = self._start.copy()
        point.values[self._sought] = values
        return point

    def is_clear(self, root: Root) -> bool:
        return root.converged and self.equations.is_clear(root.values, self.data)

    def is_linear(self) -> bool:
        """Then one solution is the only one."""
        unknowns, equations = self._symbols[0], ca.vertcat(self._rates, self._others)
        slopes = jacobian(equations, unknowns)
        if not set(symbol_keys(unknowns)).isdisjoint(symbol_keys(slopes)):
            return False
        offsets = ca.Function("offsets", list(self._symbols), [equations - slopes @ unknowns])
        return not any(offsets.instruction_id(step) in _SWITCHES for step in range(offsets.n_instructions()))

    def distances(self, first: Array, second: Array) -> Array:
        """For each state, in its own size."""
        return (np.abs(first - second) / self.equations.scale(second))[: self._count]

    def grows_from(self, root: Root) -> bool:
        """Whether the plant would leave it."""
        if not 0 < self._count <= _LARGEST_DENSE:
            return False
        poles = self.equations.poles(root.values, self.data, self._count, len(self._system.algebraics))
        growth = np.abs(poles + 1) - 1 if self._system.kind == "discrete" else poles.real
        return bool((growth > 1e-9 * np.abs(poles).max()).any())

    def reached_instead(self, root: Root) -> Root:
        """`root` if the plant gets there from its start, or settles nowhere; otherwise where it does settle."""
        for values, moved in self._run(_STRETCHES, _FEW_RETRIES, 100 * RTOL):
            if self.distances(values, root.values).max() <= _CLOSE and not self.grows_from(root):
                return root
            if moved > _SLOWED or not self.is_clear(other := self.equations.newton(values, self.data)):
                continue
            if self.distances(values, other.values).max() <= _CLOSE and not self.grows_from(other):
                return other
        return root

    def by_running(self) -> Root | None:
        """Solve from where the plant gets to by itself, which decides wherever there are many solutions."""
        last = None
        for values, moved in self._run_to_the_end():
            last = values
            if moved <= _SLOWED and (root := self._arrival(values)):
                return root
        if last is None:
            return None
        equations = self._keeping_totals(self._fluxes.layers(last, self.equations.scale(last)))
        root = equations.newton(last, self.data)
        is_only = root.converged and not equations.undetermined(root.values, self.data).any()
        if self._freed and not is_only:
            return root if (root := self.equations.newton(last, self.data)).converged else None
        return root if is_only or (root.converged and self.distances(last, root.values).max() <= _CLOSE) else None

    def _arrival(self, values: Array) -> Root | None:
        """The solution at which the plant has all but arrived, if it has."""
        equations = self._keeping_totals(self._fluxes.layers(values, self.equations.scale(values)))
        root = equations.newton(values, self.data)
        if not root.converged or (distance := self.distances(values, root.values).max()) > _CLOSE:
            return None
        if distance <= _THERE:
            return root if not distance or not self.grows_from(root) else None
        return root if equations.is_clear(root.values, self.data) and not self.grows_from(root) else None

    def _run_to_the_end(self) -> Iterator[tuple[Array, float]]:
        """As `_run`, and then on for as long as the slowest mode may take."""
        delicate, values = is_delicate(self._system), None
        for values, moved in self._run(
            _STRETCHES if delicate else _MORE_STRETCHES, _FEW_RETRIES if delicate else RETRIES
        ):
            yield values, moved
        if values is None or self._system.kind != "continuous" or delicate or self._count > _LARGEST_DENSE:
            return
        if self._fixed or self._freed or not self._length:
            return
        layers, mass = self._fluxes.layers(values, self.equations.scale(values)), np.zeros((len(values),) * 2)
        mass[: self._count, : self._count] = layers.mixing.full()
        for later in slow_stretches(self._equations(layers.rates), mass, values, self.data, self._length):
            yield later, self.distances(values, later).max()
            values = later

    def _run(self, count: int, retries: int, rtol: float = RTOL) -> Iterator[tuple[Array, float]]:
        """The unknowns after each stretch, and how far the states moved in it. It ends quietly where the run does."""
        system, start, before = self._system, self._start, None
        stepper = Stepper(system, start.x, start.z, start.u, start.p, start.t[0], rtol=rtol, retries=retries)
        with suppress(SolverError):
            for self._length in stretches(system, stepper, count):
                self._on_the_way = broken_at(system, stepper.point) or self._on_the_way
                values = stepper.point.values[self._sought]
                yield values, np.inf if before is None else self.distances(before, values).max()
                before, speeds = values, self.equations.slopes(values, self.data).diagonal()[: self._count]
                if self._length * np.abs(speeds).max() > _STIFFEST:
                    return

    @cached_property
    def _fluxes(self) -> Fluxes:
        return Fluxes(self._rates, *self._symbols, self.data)

    def _keeping_totals(self, layers: Layers, kept: Sequence[int] | None = None) -> Equations:
        """The equations with the conserved totals, or those `kept`, held at their start."""
        moving, x = self._count - layers.conserved, self._symbols[0][: self._count, 0]
        rows = list(range(moving, self._count) if kept is None else (moving + total for total in kept))
        totals = layers.mixing[rows, :] @ x - layers.mixing[rows, :] @ ca.DM(self._start.x) if rows else ca.SX(0, 1)
        return self._equations(ca.vertcat(layers.rates[:moving, 0], totals))

    def nearest(self, root: Root) -> Root:
        """The solution that keeps each total which `fix` leaves open, with what nothing determines at its start."""
        layers = self._fluxes.layers(root.values, self.equations.scale(root.values))
        equations, kept = self._keeping_totals(layers, []), list[int]()
        every = list(range(layers.conserved))
        for totals in [every, *([total] for total in every[:_MOST_TOTALS_TRIED])] if every else []:
            if len(kept) < len(every):
                trial = self._keeping_totals(layers, kept + totals)
                if (found := trial.solve(self.guess, self.data)).converged:
                    equations, root, kept = trial, found, kept + totals
        if not kept and (found := equations.newton(root.values, self.data)).converged:
            root = found
        opened = equations.undetermined(root.values, self.data)
        if loose := [name for name in compress(names_of(self.signals), opened) if name in self._freed]:
            raise ModelError(
                f"The specification does not determine {listing(loose)}. For each name in free=, fix a variable "
                "that depends on it, or free one name fewer."
            )
        if len(kept) < len(every) and not self._fixed:
            raise self.failure(root, "None within the limits keeps the totals that the start has.")
        again = equations.newton(np.where(opened, self.guess, root.values), self.data)
        return again if again.converged else root

    def failure(self, root: Root, cause: str = "") -> SolverError:
        system, row = self._system, root.worst
        balances = len(system.states) + len(system.algebraics)
        if not cause:
            missed = (
                unmet(system, row) if row < balances else f"{list(self._fixed)[row - balances]!r} misses its value."
            )
            cause = undefined_at(system, self.point(root.values)) or missed
        if len(self._fixed) > len(self._freed):
            remedy = FREE_MORE
        elif self.equations.undetermined(root.values, self.data)[: self._count].any():
            remedy = "A state that integrates, such as a level, rests only where its flows balance: name one in free=."
        else:
            remedy = "Check that one exists within the limits, or give a better guess in initial=."
        opening = f"No steady state was found. {cause}{at_bounds(self.signals, root.values)} {remedy}"
        doubts = ["Left to run, the plant leaves the range of its model.", *self._on_the_way[:3]]
        notes = system.structure.notes if system.structure else ()
        return SolverError("\n".join([opening, *(doubts if self._on_the_way else ()), *notes]))
