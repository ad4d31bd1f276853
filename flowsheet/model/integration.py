"""CVODES and IDAS, set up for a system."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import product

import casadi as ca
import numpy as np

from flowsheet.common.quiet import quiet
from flowsheet.compiler.system import System, column_of
from flowsheet.model.algebraics import Follower
from flowsheet.model.calls import Point, bind, jacobian
from flowsheet.model.chebyshev import NODES
from flowsheet.model.diagnosis import failure
from flowsheet.model.domain import tolerant
from flowsheet.model.seeds import seeds
from flowsheet.model.stuck import why_stuck
from flowsheet.model.values import Array

SMALL = 1e-3  # below this share of its nominal value, a variable's tolerance is absolute
_MANY_LOOPS = 100
RETRIES = 200
_PULL = 1e-12
SEED = 1e-24  # a further share, for a state that may grow from a trace
_STILL = 1e-4  # a state must stay put for at least this share of the time left, to count as at rest


class _Problem:
    """The system in scaled variables, over a time s that runs from 0 to 1, so that one solver serves any interval.

    Its data are (u, p, start, length, origin, width, coefficients). The rows `curved` of (u, p) are polynomials
    in (t - origin) / width.
    """

    def __init__(
        self, system: System, rtol: float, curved: tuple[int, ...], degree: int, lenient: bool = False
    ) -> None:
        x, z, u, p, _ = system.symbols()
        s, clock, terms = ca.SX.sym("s"), ca.SX.sym("clock", 4), ca.SX.sym("terms", degree + 1, len(curved))
        start, length, origin, width = ca.vertsplit(clock)
        given = ca.vertcat(u, p)
        for column, row in enumerate(curved):
            given[row] = ca.polyval(terms[:, column], (start - origin + s * length) / width)
        self.x_scale, self.z_scale = column_of(system.states, "nominal"), column_of(system.algebraics, "nominal")
        if not lenient:
            self.x_scale[seeds(system)] *= SEED
        given_u, given_p = ca.vertsplit(given, [0, u.numel(), given.numel()])
        rhs, residual = system.dynamics(x * self.x_scale, z * self.z_scale, given_u, given_p, start + s * length)
        self.autonomous = not any(ca.is_equal(symbol, s) for symbol in ca.symvar(ca.vertcat(rhs, residual)))
        # The sparse LU eliminates in the order given, and a hub variable that came first would fill it.
        pattern = ca.jacobian_sparsity(rhs, x)
        self.order = np.array((pattern + pattern.T + ca.Sparsity.diag(x.numel())).amd())
        data = ca.vertcat(u, p, clock, ca.vec(terms))
        # A solver whose step has shrunk to nothing reports success. So a last state runs from 1 to 2, as proof.
        states = ca.vertcat(x[self.order], ca.SX.sym("progress"))
        rates = ca.vertcat((length * rhs / self.x_scale)[self.order], 1.0)
        self._equations = {"t": s, "x": states, "z": z, "p": data, "ode": rates, "alg": residual}
        self.slack = max(10 * rtol, 1e-9)
        self._options = {
            "reltol": rtol,
            "abstol": rtol * SMALL,
            "linear_solver": "csparse",
            "max_num_steps": 5000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        self._method = "idas" if system.algebraics else "cvodes"
        if system.algebraics:
            self._options["first_time"] = 1e-4
        if len(system.algebraics) > _MANY_LOOPS:
            # IDAS puts z last, where the LU would fill in. The QR finds an order of its own.
            self._options |= {"linear_solver": "qr", "linear_solver_options": {"eps": 0.0}}
        self._options["cache"] = {"jacF": _corrector_matrix(self._equations, lenient and bool(system.algebraics))}
        self.even = lru_cache(maxsize=64)(lambda count: self.solver(np.arange(1, count + 1) / count))

    @cached_property
    def at_nodes(self) -> ca.Function:
        return self.solver(NODES[1:])

    def solver(self, fractions: Sequence[float] | Array) -> ca.Function:
        return ca.integrator("integrate", self._method, self._equations, 0.0, fractions, self._options)


def _corrector_matrix(equations: dict[str, ca.SX], may_idle: bool) -> ca.Function:
    """The Jacobian, as the solvers ask for it. It only steers their corrector, so an infinite slope, as at an empty
    tank, is replaced by zero."""
    blocks = {}
    for by, row in product("xz", ("ode", "alg")):
        block = jacobian(equations[row], equations[by])
        entries = block.nz[:]
        finite = ca.SX(block.sparsity(), ca.if_else(ca.fabs(entries) < np.inf, entries, 0)) if block.nnz() else block
        blocks[f"jac_{row}_{by}"] = finite
    if may_idle:
        blocks["jac_alg_z"] = _held_still(blocks["jac_alg_z"])
    arguments = [*(equations[name] for name in "txzp"), ca.SX(0, 1)]
    return ca.Function("jacF", arguments, list(blocks.values()), list("txzpu"), list(blocks))


def _held_still(slopes: ca.SX) -> ca.SX:
    """The loops' Jacobian, regular also where no equation decides a variable, as the pressure between shut valves.

    What is added is relative, or the corrector would stop early on an equation whose terms are all small.
    """
    rows, columns = ca.sum2(ca.fabs(slopes)), ca.sum1(ca.fabs(slopes))
    uneven = ca.DM(slopes.sparsity(), np.random.default_rng(0).uniform(1, 2, slopes.nnz()))
    return (
        slopes + ca.diag(rows == 0) @ uneven + ca.diag(rows) @ uneven @ ca.diag(columns == 0) + _PULL * uneven * slopes
    )


_problem = lru_cache(maxsize=16)(_Problem)


class Integrator:
    """Moves a point of a continuous system through time. The solver starts afresh at each call."""

    def __init__(
        self,
        system: System,
        point: Point,
        rtol: float,
        curved: tuple[int, ...] = (),
        degree: int = 0,
        retries: int = RETRIES,
    ) -> None:
        self._system, self._point, self._curved = system, point, list(curved)
        self._rtol, self._degree, self._retries = rtol, degree, retries
        self._problem = _problem(system, rtol, curved, degree)
        self._low, self._high = (column_of(system.states, side) for side in ("min", "max"))
        self._follow = Follower(system, point)
        self._given = point.values[len(point.x) + len(point.z) : -1]
        self._data = np.ones(len(self._given) + 4 + (degree + 1) * len(curved))
        self._held, self._clock, terms = np.split(self._data, [len(self._given), len(self._given) + 4])
        self._terms = terms.reshape(len(curved), degree + 1)
        self._start = {"x0": np.ones(len(point.x) + 1), "z0": np.empty(len(point.z)), "p": self._data}
        self._end = self._results(1)
        self._single = bind(self._problem.even(1), self._start, self._end)

    def shape(self, terms: Array, origin: float, width: float) -> None:
        """Let the curved inputs follow polynomials in (t - origin) / width: a row each, highest power first."""
        self._terms[:], self._clock[2:] = terms, (origin, width)

    def drive_rows(self, rows: Array) -> None:
        """As `drive`, for the values of many points."""
        for row, terms in zip(self._curved, self._terms, strict=True):
            position = (rows[:, -1] - self._clock[2]) / self._clock[3]
            rows[:, len(self._point.x) + len(self._point.z) + row] = np.polyval(terms, position)

    def use(self, system: System) -> None:
        """Go on with other equations in the same arguments."""
        self._system, self._follow = system, Follower(system, self._point)
        self._problem = _problem(system, self._rtol, tuple(self._curved), self._degree)
        self._single = bind(self._problem.even(1), self._start, self._end)

    def advance(self, end: float) -> None:
        """Move the point to the time `end`."""
        if not self._attempt(end) and not (self._tolerate_edges() and self._attempt(end)):
            self._creep(end)

    def through(self, times: Array) -> Array:
        """Move the point to the last of `times`, and return (x, z) at each, a row a time."""
        if (rows := self._in_one_run(times)) is None:
            rows = np.empty((len(times), len(self._point.x) + len(self._point.z)))
            for row, time in zip(rows, times, strict=True):
                self.advance(time)
                row[:] = self._point.values[: len(row)]
        return rows

    def attempt(self, times: Array) -> Array | None:
        """As `through`, but it gives up at the first trouble, and then the point may have moved."""
        point = self._point
        if self._apart(times):
            rows = self._in_one_run(times)
            return self._in_one_run(times) if rows is None and self._tolerate_edges() else rows
        rows = np.empty((len(times), len(point.x) + len(point.z)))
        for row, time in zip(rows, times, strict=True):
            if not self._attempt(time) and not (self._tolerate_edges() and self._attempt(time)):
                return None
            row[:] = point.values[: len(row)]
        return rows

    def _apart(self, times: Array) -> bool:
        """CasADi takes times within 1e-9 of a run for the same, and would report old values."""
        start = self._point.t[0]
        return len(times) > 1 and min(times[0] - start, np.diff(times).min()) > 1e-8 * (times[-1] - start)

    def _in_one_run(self, times: Array) -> Array | None:
        if not self._apart(times):
            return None
        point, problem, count = self._point, self._problem, len(times)
        fractions = (times - point.t[0]) / (times[-1] - point.t[0])
        if np.abs(fractions * count - np.arange(1, count + 1)).max() < 1e-10:
            solver = problem.even(count)
        elif count == len(NODES) - 1 and np.abs(fractions - NODES[1:]).max() < 1e-10:
            solver = problem.at_nodes
        else:
            solver = problem.solver(fractions)
        ends = self._results(count)
        if not self._run(bind(solver, self._start, ends), ends, times[-1]):
            return None
        states = ends["xf"][:, np.argsort(problem.order)]
        return np.hstack([self._bounded(states * problem.x_scale), ends["zf"] * problem.z_scale])

    def _bounded(self, states: Array) -> Array:
        """Those states that only the solver's error has taken past a bound, back on it."""
        inside = np.minimum(np.maximum(states, self._low), self._high)
        return np.where(np.abs(inside - states) < self._rtol * self._problem.x_scale, inside, states)

    def _tolerate_edges(self) -> bool:
        """Go over to equations that let a tank run dry, a loop fall idle and a seed be fed, if these are others."""
        system = tolerant(self._system, self._rtol)
        if system is self._system and not system.algebraics and not seeds(system).any():
            return False
        if (problem := _problem(system, self._rtol, tuple(self._curved), self._degree, True)) is self._problem:
            return False
        self._problem, self._single = problem, bind(problem.even(1), self._start, self._end)
        return True

    def _results(self, count: int) -> dict[str, Array]:
        return {"xf": np.empty((count, len(self._point.x) + 1)), "zf": np.empty((count, len(self._point.z)))}

    def _attempt(self, end: float) -> bool:
        return self._run(self._single, self._end, end)

    def _run(self, call: Callable[[], None], ends: dict[str, Array], end: float) -> bool:
        point, problem = self._point, self._problem
        self.drive(point)
        self._follow()
        self._held[:], self._clock[:2] = self._given, (point.t[0], end - point.t[0])
        self._start["x0"][:-1] = (point.x / problem.x_scale)[problem.order]
        self._start["z0"][:] = point.z / problem.z_scale
        try:
            with quiet():
                call()
        except RuntimeError:
            return False
        if not (abs(ends["xf"][-1, -1] - 2.0) < problem.slack and np.isfinite(ends["xf"][-1]).all()):
            return False
        point.x[problem.order] = ends["xf"][-1, :-1]
        point.x *= problem.x_scale
        point.z[:], point.t[0] = ends["zf"][-1] * problem.z_scale, end
        if (point.x < self._low).any() or (point.x > self._high).any():
            self._return_to_bounds()
        return True

    def _return_to_bounds(self) -> None:
        """Undo the solver's error at a bound, but not a slow drift that the equations themselves drive through it."""
        point = self._point
        reached = point.x.copy()
        point.x[:] = self._bounded(reached)
        if (excess := reached - point.x).any():
            driven = (
                point.evaluate(self._system.dynamics)[0] * self._clock[1] * np.sign(excess) > np.abs(excess) * SMALL
            )
            point.x[driven] = reached[driven]

    def drive(self, point: Point) -> None:
        """Give a point the curved inputs of its time."""
        self.drive_rows(point.values[None])

    def _creep(self, end: float) -> None:
        """Cover an interval in shorter stretches, which either gets through or closes in on the trouble."""
        time = self._point.t
        stretch, failures = (end - time[0]) / 4, 0
        shortest = 1e-14 * stretch
        earlier = self._point.copy()
        while time[0] < end:
            if self._attempt(min(time[0] + stretch, end)):
                stretch *= 1.25
                drift = self._drift_since(earlier)
                if drift > 1:
                    earlier = self._point.copy()
                elif (
                    (drift + _STILL) * (end - time[0]) < time[0] - earlier.t[0]
                    and failures
                    and self._problem.autonomous
                ):
                    time[0] = end  # at rest on an infinite slope, as between equal levels, where the solver chatters
                continue
            stretch, failures = stretch / 4, failures + 1
            if failures > self._retries or stretch < max(shortest, 1e-11 * abs(time[0])):
                raise failure(self._system, self._point, why_stuck(self._system, self._point, stretch, self.drive))

    def _drift_since(self, earlier: Point) -> float:
        """How far the states have moved, in units of the solver's tolerance."""
        x = self._point.x
        return float((np.abs(x - earlier.x) / (np.abs(x) + SMALL * self._problem.x_scale)).max()) / self._rtol
