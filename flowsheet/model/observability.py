"""What a set of sensors reveals of a model's states, near a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.compiler.system import System, names_of
from flowsheet.model.calls import Point
from flowsheet.model.linear import Linearization, linearize, scaled
from flowsheet.model.values import Array, scalar_names

TOLERANCE = 1e-9
Groups = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Observability:
    """Which states the sensors cannot tell apart, in the model linearised at one point. `str` puts it in words.

    Each group in `hidden` names states that can be wrong together with no sensor showing it. `undetectable` has
    the groups in which such an error does not die away either, so that no estimator can remove it.
    """

    sensors: tuple[str, ...]
    hidden: Groups
    undetectable: Groups

    @property
    def observable(self) -> bool:
        """Whether the sensors reveal every state."""
        return not self.hidden

    @property
    def detectable(self) -> bool:
        """Whether every error that the sensors miss dies away by itself."""
        return not self.undetectable

    def __str__(self) -> str:
        if self.observable:
            return f"The sensors {listing(self.sensors)} reveal every state."
        lasting = {name for group in self.undetectable for name in group}
        lines = []
        for group in self.hidden:
            problem = f"do not see {group[0]!r}" if len(group) == 1 else f"cannot tell {listing(group)} apart"
            outcome = "stays: add a sensor, or estimate less" if lasting & set(group) else "dies away by itself"
            lines.append(f"The sensors {problem}. An error there {outcome}.")
        return "\n".join(lines)


def sensor_names(system: System, sensors: Any) -> list[str]:
    if not (names := scalar_names(system, sensors, "sensors")):
        raise ModelError("sensors must name at least one variable.")
    return names


def as_sensed(system: System, point: Point, sensors: list[str]) -> Linearization:
    return linearize(system, point, [system.sensed.get(name, name) for name in sensors])


def observability(system: System, point: Point, sensors: Any) -> Observability:
    """See `Model.observability`."""
    names = sensor_names(system, sensors)
    A, _, C = scaled(system, as_sensed(system, point, names))
    hidden = _unobservable(A, C)
    lasting = _lasting(A, hidden, system.kind == "discrete")
    states = names_of(system.states)
    return Observability(tuple(names), _groups(hidden, states), _groups(lasting, states))


def unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The matrix with rows of length 1, and their lengths before; rows of zeros stay."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    return matrix / lengths[:, None], lengths


def _unobservable(A: Array, C: Array) -> Array:
    """An orthonormal basis of the unobservable subspace, in columns.

    The rows of C, C A, C A², ... are orthogonalised as they come (the staircase form), since the powers themselves
    lose all but the fastest modes. A row is new if it outlasts the rounding in the terms that made it, so that slow
    couplings count in a stiff plant.
    """
    from scipy.linalg import null_space

    seen = np.zeros((0, len(A)))
    pending = [(row, np.linalg.norm(row)) for row in C]
    while pending and len(seen) < len(A):
        row, size = pending.pop(0)
        for _ in range(2):
            row = row - (seen @ row) @ seen
        if (length := np.linalg.norm(row)) > TOLERANCE * size:
            row = np.where(np.abs(row) > 1e-15 * size, row / length, 0.0)
            seen = np.vstack([seen, row])
            pending.append((row @ A, np.linalg.norm(np.abs(row) @ np.abs(A))))
    hidden = null_space(seen) if len(seen) else np.eye(len(A))
    # Rounding can build up over a long staircase. The constant errors matter most, so they are sought directly too.
    constant = null_space(unit_rows(np.vstack([A, C]))[0], rcond=1e-13) if len(A) else hidden
    basis, weights, _ = np.linalg.svd(np.hstack([hidden, constant]), full_matrices=False)
    return basis[:, weights > 1e-3]


def _lasting(A: Array, hidden: Array, discrete: bool) -> Array:
    """The part of the unobservable subspace that does not decay."""
    from scipy.linalg import schur

    if not hidden.size:
        return hidden
    inner = hidden.T @ A @ hidden
    # A double pole at zero, as of a drift, is only found to the square root of the rounding error.
    margin = 1e-7 * np.linalg.norm(inner, 2) + 1e-13 * np.linalg.norm(A, 2)

    def lasts(pole: complex) -> bool:
        return bool((abs(1 + pole) - 1 if discrete else pole.real) >= -margin)

    _, vectors, count = schur(inner, output="complex", sort=lasts)
    return hidden @ vectors[:, :count]


def _groups(basis: Array, names: tuple[str, ...]) -> Groups:
    """The names that take part in a subspace, split into sets that have no direction in common."""
    from scipy.sparse.csgraph import connected_components

    if not basis.size:
        return ()
    share = np.linalg.norm(basis, axis=1)
    rows = np.flatnonzero(share > 1e-6)
    directions = basis[rows] / share[rows, None]
    count, labels = connected_components(np.abs(directions @ directions.conj().T) > 1e-6)
    return tuple(tuple(names[row] for row in rows[labels == label]) for label in range(count))
