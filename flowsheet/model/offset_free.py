"""Integrating disturbances, placed so that an estimator can remove every sensor's steady offset.

Lee and Ricker (section 4): there must be as many as sensors, best on the measured states. The result is detectable
if the plant is, and [[A, Bd], [C, Cd]] has full column rank; each disturbance is chosen to add to that rank.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose, listing
from flowsheet.common.signal import Signal
from flowsheet.compiler.system import System, column_of
from flowsheet.model.augmentation import DISTURBANCE, Disturbance, Extension
from flowsheet.model.calls import Point
from flowsheet.model.linear import scaled
from flowsheet.model.observability import as_sensed, observability, sensor_names, unit_rows
from flowsheet.model.values import Array

_INDEPENDENT = 1e-7
_PLACES = {"auto": ("states", "outputs"), "states": ("states",), "inputs": ("inputs",), "outputs": ("outputs",)}


class _Candidate(NamedTuple):
    place: str
    signal: Signal
    column: Array  # (Bd, Cd), scaled
    preference: int  # the lowest is tried first


def offset_free(system: System, point: Point, sensors: Any, on: str) -> System:
    """See `Model.offset_free`."""
    places = _PLACES[choose("on", on, _PLACES)]
    names = sensor_names(system, sensors)
    if not (report := observability(system, point, names)).detectable:
        raise ModelError(f"No disturbance model can remove the offset, as the plant itself is not detectable. {report}")
    linear = as_sensed(system, point, names)
    A, B, C = scaled(system, linear)
    readings = [system.signal(name) for name in names]
    D = linear.D * column_of(system.inputs, "nominal") / column_of(readings, "nominal")[:, None]
    # States that were added before, and integrate, do the same work and count towards the number.
    added = [row for row, state in enumerate(system.states) if state.name in system.default_process_noise]
    walks = len(added) - (np.linalg.matrix_rank(A[np.ix_(added, added)]) if added else 0)
    candidates = [c for c in _candidates(system, readings, np.vstack([B, D]), C, added) if c.place in places]
    chosen = _independent(np.vstack([A, C]), candidates, len(names) - walks)
    if len(chosen) < len(names) - walks:
        hint = "a plant that integrates hides one on its output" if on == "outputs" else "they do not act independently"
        raise ModelError(
            f"The sensors {listing(names)} need {len(names) - walks} more integrating disturbances, and only "
            f"{len(chosen)} on {' or '.join(places)} can be told apart: {hint}. "
            + ("Leave out a sensor." if on == "auto" else "Use on='auto'.")
        )
    response, extension = _response(A, B, C), Extension(system)
    for place, signal, column, _ in chosen:
        size = signal.nominal / np.abs(response @ column).max()
        label = f"{signal.name}.disturbance"
        label = f"{signal.name}.offset" if label in extension.initial_std else label  # its state has one too
        extension.disturb(label, Disturbance(**{place: signal.name}), size)
    for row in added:
        state = system.states[row]
        if not A[row].any() and (noise := extension.process_noise[state.name]):
            effect = np.abs(response @ np.vstack([A, C])[:, row]).max()
            brisk = DISTURBANCE[1] * state.nominal / effect
            extension.process_noise[state.name] = max(noise, min(brisk, 0.1 * extension.initial_std[state.name]))
    return extension.system()


def _candidates(system: System, readings: list[Signal], BD: Array, C: Array, added: list[int]) -> Iterator[_Candidate]:
    unit = np.eye(len(BD))
    weights = np.abs(unit_rows(C)[0])
    weights[:, added] = 0.0
    for row, state in enumerate(system.states):
        if row not in added:
            measured = ((weights[:, row] > 0) & (weights[:, row] == weights.max(axis=1))).any()
            yield _Candidate("states", state, unit[row], 0 if measured else 1)
    for signal, column in zip(system.inputs, BD.T, strict=True):
        if signal.name not in system.default_process_noise:
            yield _Candidate("inputs", signal, column, 0)
    for signal, column in zip(readings, unit[len(system.states) :], strict=True):
        yield _Candidate("outputs", signal, column, 2)


def _independent(AC: Array, candidates: list[_Candidate], count: int) -> list[_Candidate]:
    """Up to `count` candidates that add to the rank of AC: the preferred first, and of those the most distinct."""
    matrix, lengths = unit_rows(AC)
    left = np.linalg.svd(matrix)[0][:, matrix.shape[1] :] if matrix.size else np.eye(len(matrix))
    columns = unit_rows(np.array([c.column / lengths for c in candidates]).reshape(-1, len(matrix)))[0]
    remainders = columns @ left
    chosen: list[int] = []
    while len(chosen) < count:
        new = np.linalg.norm(remainders, axis=1)
        # A candidate that barely shows would have to be huge to explain an offset, so a clearer one goes first.
        usable = [index for index, amount in enumerate(new) if amount > max(_INDEPENDENT, 1e-3 * new.max())]
        if not usable:
            break
        best = min(usable, key=lambda index: (candidates[index].preference, -round(new[index], 9)))
        direction = remainders[best] / new[best]
        remainders = remainders - np.outer(remainders @ direction, direction)
        chosen.append(best)
    return [candidates[index] for index in sorted(chosen)]


def _response(A: Array, B: Array, C: Array) -> Array:
    """From a column (Bd, Cd) to its effect on the sensors over the plant's longest time constant."""
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > 1e-7 * np.abs(A).max(initial=0.0)]
    slowest = rates.min() if rates.size else np.abs(B).max(initial=0.0) or 1.0
    # Off both axes, so that it meets no pole of a plant that integrates, oscillates or runs away.
    frequency = slowest * np.exp(1j)
    return np.hstack([C @ np.linalg.inv(frequency * np.eye(len(A)) - A), np.eye(len(C))])
