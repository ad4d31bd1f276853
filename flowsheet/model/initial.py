"""Consistent initialisation."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import compress

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import listing
from flowsheet.common.notices import warn
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import at_bounds
from flowsheet.model.newton import Equations
from flowsheet.model.values import Array, Values, expand, role, vector


def consistent_start(system: System, initial: Values | None, u: Array, p: Array, t: float = 0.0) -> tuple[Array, Array]:
    """States and algebraic variables (x, z) that satisfy the equations at time `t`.

    A state's value is fixed, and that of a variable of an algebraic loop is a guess. A variable that is computed
    from states, such as a level from a volume, sets those of them that `initial` does not give.
    """
    point = starting_point(system, initial, u, p, t)
    return point.x, point.z


def starting_point(system: System, initial: Values | None, u: Array, p: Array, t: float = 0.0) -> Point:
    """As `consistent_start`, as a point."""
    point = guessed_point(system, initial, u, p, t)
    settle(system, point)
    warn_of_unmet_starts(system, initial, point)
    return point


def guessed_point(system: System, initial: Values | None, u: Array, p: Array, t: float = 0.0) -> Point:
    """The start, with z still a guess."""
    given = expand(system, initial, "initial")
    x, z = (np.array([given.get(s.name, s.value) for s in group]) for group in (system.states, system.algebraics))
    point = Point(x, z, u, p, t)
    declared = guessed_names(system).union(names_of(system.states + system.inputs + system.parameters))
    computed = {name: value for name, value in given.items() if name not in declared}
    unset = [row for row, state in enumerate(system.states) if state.name not in given]
    if (
        system.computed_starts
        and (point.values[len(x) + len(z) : -1] != column_of(system.inputs + system.parameters)).any()
    ):
        standing = standing_starts(system, given)
        set_by_them = {state for _, states in standing.values() for state in states}
        rows = [row for row in unset if system.states[row].name in set_by_them]
        with suppress(SolverError):  # as where an area is zero, which the run then reports
            meet(system, point, {name: value for name, (value, _) in standing.items()}, rows)
    meet(system, point, computed, unset)
    return point


def standing_starts(system: System, given: Collection[str]) -> dict[str, tuple[float, tuple[str, ...]]]:
    """The `computed_starts` with whose states none of the `given` names has to do."""
    names = [name for name in given if name not in guessed_names(system)] if system.computed_starts else []
    touched = set(compress(names_of(system.states), dependence(system, names).sum(axis=0))) if names else set()
    return {name: start for name, start in system.computed_starts.items() if touched.isdisjoint(start[1])}


def guessed_names(system: System) -> set[str]:
    """The variables of algebraic loops, but for those that the user wrote as states."""
    return set(names_of(system.algebraics)).difference(system.structure.demoted if system.structure else ())


def warn_of_unmet_starts(system: System, initial: Values | None, point: Point) -> None:
    """The guess for a loop's variable may be off, and so may a copied point under other inputs. No other start may."""
    if not isinstance(initial, dict):
        return
    given, declared = expand(system, initial, "initial"), names_of(system.inputs + system.parameters)
    names = given.keys() - guessed_names(system).union(names_of(system.states), declared)
    if not names or (given.keys() >= {*names_of(system.states)} and not given.keys().isdisjoint(declared)):
        return
    with suppress(SolverError):
        settle(system, point := point.copy())
        (values,) = point.evaluate(system.outputs)
        for name in filter(names.__contains__, given):
            found, value = values[system.positions[name]], given[name]
            if abs(found - value) > 1e-6 * max(abs(value), system.signal(name).nominal):
                warn(f"{name!r} starts at {found:.6g}, not {value:.6g}: the other starts and inputs decide it.")


def dependence(system: System, names: Sequence[str]) -> NDArray[np.bool_]:
    """For each named variable, which states it is computed from, also by way of loops."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    def pattern(function: ca.Function, result: int, argument: int) -> csr_array:
        return csr_array(ca.DM.ones(function.jac_sparsity(result, argument)).sparse())

    rows = [system.positions[name] for name in names]
    direct = pattern(system.outputs, 0, 0)[rows]
    if system.algebraics:
        loops = pattern(system.dynamics, 1, 1)
        solved_by = maximum_bipartite_matching(loops, perm_type="row")
        reached, count = pattern(system.outputs, 0, 1)[rows], -1
        while count < (count := reached.nnz):
            reached = (reached + reached @ loops[solved_by]).sign()
        direct = direct + reached @ pattern(system.dynamics, 1, 0)[solved_by]
    return direct.toarray() > 0


def refuse_idle_values(system: System, initial: Values | None, given: Array, overridden: Collection[str]) -> None:
    """An input or parameter in `initial` does nothing, so it must have that value anyway, or be given elsewhere."""
    if isinstance(initial, dict):
        signals = system.inputs + system.parameters
        values = vector(system, signals, initial, "initial", default=given, others=True)
        for name in compress(names_of(signals), values != given):
            if name not in overridden:
                raise ModelError(f"initial: {name!r} is {role(system, name)}. Give it in inputs= or parameters=.")


def meet(system: System, point: Point, wanted: dict[str, float], unset: list[int]) -> None:
    """Move as few of the states in `unset` as it takes to give the `wanted` variables their values."""
    if not wanted or not unset:
        return
    x, z, u, p, t = system.symbols()
    misfit = system.reader(list(wanted))(x, z, u, p, t) - ca.DM(list(wanted.values()))
    rows, moved = _matched(system, point, list(wanted), unset)
    if not rows:
        return
    kept = sorted(set(range(len(point.x))) - set(moved))
    signals = tuple(system.states[row] for row in moved) + system.algebraics
    residual = ca.vertcat(misfit[rows, 0], system.dynamics(x, z, u, p, t)[1])
    equations = Equations(ca.vertcat(x[moved, 0], z), ca.vertcat(x[kept, 0], u, p, t), residual, signals)
    root = equations.solve(
        np.concatenate([point.x[moved], point.z]), np.concatenate([point.x[kept], point.u, point.p, point.t])
    )
    if not root.converged:
        raise SolverError(
            f"initial: no values of the states {listing(names_of(signals[: len(moved)]))} give {listing(wanted)} "
            f"theirs.{at_bounds(signals, root.values)} Check the values, or give the states themselves."
        )
    point.x[moved], point.z[:] = np.split(root.values, [len(moved)])


def _matched(system: System, point: Point, names: list[str], unset: list[int]) -> tuple[list[int], list[int]]:
    """Pair variables with the unset states that they depend on, each taking the one that it is most sensitive to."""
    from scipy.optimize import linear_sum_assignment

    x, z, u, p, t = system.symbols()
    wanted, residual = system.reader(names)(x, z, u, p, t), system.dynamics(x, z, u, p, t)[1]
    slopes = ca.jacobian(wanted, x[unset, 0])
    if ca.depends_on(wanted, z):
        through = ca.solve(ca.jacobian(residual, z).T, ca.jacobian(wanted, z).T).T
        slopes -= through @ ca.jacobian(residual, x[unset, 0])
    values = ca.Function("slopes", [x, z, u, p, t], [slopes])(*point.parts).full()
    depends = ca.DM.ones(slopes.sparsity()).full()
    strength = np.nan_to_num(np.abs(values), posinf=0.0) * [system.states[row].nominal for row in unset]
    strength /= strength.max(axis=1, keepdims=True) + 1e-300
    rows, columns = linear_sum_assignment(depends * (len(names) + strength), maximize=True)
    pairs = [(int(row), unset[column]) for row, column in zip(rows, columns, strict=True) if depends[row, column]]
    return [row for row, _ in pairs], [state for _, state in pairs]
