"""Simulation over given times."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.sizes import check_run
from flowsheet.common.units import magnitude
from flowsheet.compiler.system import System, names_of
from flowsheet.model.algebraics import Follower
from flowsheet.model.assumptions import warn_of_assumptions
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import failure
from flowsheet.model.forms import carried_over, simulated_form
from flowsheet.model.hybrid.course import Course, solver_tolerance
from flowsheet.model.hybrid.history import opened, opened_point
from flowsheet.model.initial import refuse_idle_values, starting_point
from flowsheet.model.integration import Integrator
from flowsheet.model.limits import warn_outside_limits
from flowsheet.model.profiles import Profile, profiles
from flowsheet.model.projection import ProjectingIntegrator, start_of_all_states
from flowsheet.model.resolution import resolved
from flowsheet.model.steady import SteadyState, steady_point
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array, number, require_among, vector
from flowsheet.records.record import Event, Record


class _Drive:
    """The inputs and parameters (u, p) of a system over time: the `driven` ones, and the rest as they are `usual`."""

    def __init__(self, system: System, driven: Mapping[str, Profile], usual: Mapping[str, float]) -> None:
        signals = system.inputs + system.parameters
        self._usual = np.array([usual.get(signal.name, signal.value) for signal in signals])
        self._profiles = {row: driven[name] for row, name in enumerate(names_of(signals)) if name in driven}
        self.curved = tuple(row for row, profile in self._profiles.items() if profile.degree)
        self.degree = max((profile.degree for profile in self._profiles.values()), default=0)

    def at(self, times: Array) -> Array:
        """(u, p), a row a time."""
        values = np.tile(self._usual, (len(times), 1))
        for row, profile in self._profiles.items():
            values[:, row] = profile.at(times)
        return values

    def places(self, point: Point) -> slice:
        """Where they lie in a point's values."""
        return slice(first := len(point.x) + len(point.z), first + len(self._usual))

    def breaks(self, start: float, end: float) -> Array:
        return np.unique(np.concatenate([[], *(profile.breaks(start, end) for profile in self._profiles.values())]))

    def terms(self, start: float, end: float) -> Array:
        """The polynomials of the curved rows between two breaks, in a variable that runs from -1 to 1."""
        nodes = chebpts1(self.degree + 1)
        times = start + (end - start) * (1 + nodes) / 2
        values = np.array([self._profiles[row].at(times) for row in self.curved])
        return np.linalg.solve(np.vander(nodes), values.T).T


def simulate(system: System, times: Any, inputs: Any, initial: Any, parameters: Any, rtol: float) -> Record:
    """See `Model.simulate`."""
    times = _checked_times(times, system.time_unit)
    check_run(len(times), len(system.variables))
    if not 1e-14 <= (rtol := number(rtol, "", "rtol")) < 1:
        raise ModelError(f"rtol must lie between 1e-14 and 1; got {rtol:g}.")
    if isinstance(initial, str) and initial != "steady":
        raise ModelError(f"initial must map names to values, or be 'steady'; got {initial!r}.")
    signals, rest = system.inputs + system.parameters, initial if isinstance(initial, SteadyState) else None
    usual = dict(zip(names_of(signals), vector(system, signals, rest, "initial"), strict=True))
    driven = _driven(system, inputs, parameters, rest, times)
    first = _Drive(system, driven, usual).at(times[:1])[0]
    refuse_idle_values(system, initial, first, driven)
    form, rates = simulated_form(system, driven, times[0], times[-1], all_states=True)

    def run(form: System) -> tuple[Array, Sequence[Event]]:
        point = _start(system, form, initial, first, times[0])
        values, events = _run(form, point, _Drive(form, driven | rates, usual), times, rtol)
        return values if form is system else values[:, [form.positions[name] for name in system.positions]], events

    try:
        values, events = run(form)
    except SolverError as error:
        if not form.constraints or rates:
            raise
        try:  # the choice of states may hold for this run, and its equations be easier
            values, events = run(system)
        except SolverError:
            raise error from None
    warn_outside_limits(system, values, times)
    columns = dict(zip(system.positions, values.T, strict=True))
    warn_of_assumptions(system, columns, times)
    record = Record(times, columns, units={s.name: s.unit for s in system.variables}, time_unit=system.time_unit)
    record._events = tuple(events)
    return record


def _driven(system: System, inputs: Any, parameters: Any, rest: SteadyState | None, times: Array) -> dict[str, Profile]:
    driven: dict[str, Profile] = {}
    for what, given, group in (("inputs", inputs, system.inputs), ("parameters", parameters, system.parameters)):
        found = profiles(system, given, what, times, rest)
        if isinstance(given, dict):
            require_among(system, found, group, what)
        driven |= {name: found[name] for name in names_of(group) if name in found}
    return driven


def _start(system: System, form: System, initial: Any, given: Array, t: float) -> Point:
    """The start, as a point of the `form` that is run. `given` is the system's (u, p)."""
    u, p = np.split(given, [len(system.inputs)])
    if isinstance(initial, str):
        point, initial = steady_point(system, None, u, p, t), None
    elif form.constraints and (chosen := start_of_all_states(system, form, initial, u, p, t)):
        return chosen
    else:
        point = starting_point(system, initial, u, p, t)
    return point if form is system else carried_over(system, point, form)


class _Path(NamedTuple):
    rows: Array  # a point's values at each time
    system: System  # whose outputs are to be read there
    events: Sequence[Event] = ()


def _run(system: System, point: Point, drive: _Drive, times: Array, rtol: float) -> tuple[Array, Sequence[Event]]:
    """Every variable, a row a time; and the events."""
    distinct, repeats = np.unique(times, return_inverse=True)
    timed, system, point = _depends_on_time(system), opened(system), opened_point(system, point)
    if (system.kind == "continuous" and system.states) or system.delays:
        path = resolved(partial(_integrate, drive, rtol, timed), system, point, distinct, rtol)
    else:
        path = _Path(_iterate(system, point, drive, distinct), system)
    rows = path.rows[repeats]
    rows[:, drive.places(point)], rows[:, -1] = drive.at(times), times
    return _read(path.system, point, rows), path.events


def _checked_times(times: Any, unit: str) -> Array:
    if isinstance(times, range):
        check_run((times.stop - times.start) // times.step)
    array = np.asarray(magnitude(list(times) if isinstance(times, range) else times, unit, "times"))
    if array.ndim != 1 or not array.size:
        raise ModelError("times must list the times to report, the start first, as in np.linspace(0, 600, 61).")
    if not np.isfinite(array).all() or (np.diff(array) < 0).any():
        raise ModelError("times must be finite and must not decrease.")
    return array


def _integrate(drive: _Drive, rtol: float, timed: bool, system: System, point: Point, times: Array) -> _Path:
    """Each stretch between two changes of an input is a run of its own."""
    rows, given = np.tile(point.values, (len(times), 1)), point.values[drive.places(point)]
    breaks = _snapped(drive.breaks(times[0], times[-1]), times)
    if timed:
        # The equations may hide a smooth pulse, and a solver at rest would stride over it.
        breaks = np.union1d(breaks, times[:: max(1, len(times) // 1000)])
    edges = np.union1d(breaks, times[[0, -1]])
    kind = ProjectingIntegrator if system.constraints else Integrator
    integrator = kind(system, point, solver_tolerance(system, rtol), drive.curved, drive.degree)
    course = Course(system, point, rtol, integrator)
    for (start, end), held in zip(pairwise(edges), drive.at((edges[:-1] + edges[1:]) / 2), strict=True):
        given[:] = held
        if drive.curved:
            integrator.shape(drive.terms(start, end), (start + end) / 2, (end - start) / 2)
        first, last = np.searchsorted(times, [start, end], side="right")
        if system.hybrid:
            course.settle()
            rows[first - 1 : first - (times[first - 1] != start)] = point.values
        inside = times[first:last]
        stops = inside if inside.size and inside[-1] == end else np.append(inside, end)
        rows[first:last] = course.through(stops)[: len(inside)]
    if system.hybrid:
        given[:] = drive.at(times[-1:])[0]
        course.settle(drive=False)
        rows[-1] = point.values
    return _Path(rows, course.system, course.events)


def _snapped(breaks: Array, times: Array) -> Array:
    """Breaks that miss a reported time by a rounding error, moved onto it."""
    after = np.searchsorted(times, breaks)
    for neighbour in (times[after - 1], times[after]):
        breaks = np.where(np.abs(breaks - neighbour) <= 1e-13 * np.abs(breaks), neighbour, breaks)
    return breaks


def _depends_on_time(system: System) -> bool:
    """Also through a comparison, which has no derivative and so is missing from Jacobians."""
    *others, t = system.symbols()
    return any(ca.is_equal(symbol, t) for symbol in ca.symvar(ca.vertcat(*system.dynamics(*others, t))))


def _iterate(system: System, point: Point, drive: _Drive, times: Array) -> Array:
    """The point's values at each time, for a discrete or static system."""
    size = len(point.x) + len(point.z)
    if not (period := system.sample_time):
        return np.tile(point.values, (len(times), 1))
    check_run((times[-1] - times[0]) / period, size + len(point.u) + len(point.p))
    samples = np.floor((times - times[0]) / period + 1e-6).astype(int)
    stepper = Stepper(system, point.x, point.z, point.u, point.p, times[0])
    path = np.tile(point.values, (samples[-1] + 1, 1))
    for row, held in zip(path[1:], drive.at(times[0] + period * np.arange(samples[-1])), strict=True):
        stepper.point.values[size:-1] = held
        stepper.advance(period)
        row[:] = stepper.point.values
    return path[samples]


def _read(system: System, point: Point, rows: Array) -> Array:
    """Every variable for each row of (x, z, u, p, t), with z solved anew, since an input may just have changed."""
    values, now = np.empty((len(rows), len(system.variables))), np.empty(len(system.variables))
    read, settle = point.bind(system.outputs, now), Follower(system, point)
    # With no states there was no run to give guesses, so each solution is the guess for the next.
    first = 0 if system.states else len(point.z)
    for index, row in enumerate(rows):
        point.values[first:] = row[first:]
        settle()
        read()
        if np.isnan(now).any():
            raise failure(system, point)
        values[index] = now
    return values
