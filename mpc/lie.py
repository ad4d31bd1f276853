"""Differentiate outputs along a model until the inputs appear."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.algebraic import Observer
from flowsheet.online.control_frame import ControlFrame

SINGULAR = 1e-9  # the determinant of a decoupling matrix with unit rows
_PROBES = 4


class Derivatives:
    """The relative degree of each tracked variable, and `function`, (x, z, u, p, t) -> one column:

    each variable with its derivatives up to its degree, then the decoupling matrix. In a discrete model the forward
    difference over one sample time takes the derivative's place. Disturbances count as constant.

    A model built from blocks hides terms that cancel, so what depends on an input is decided by values near the start.
    """

    def __init__(self, frame: ControlFrame) -> None:
        self._frame, system = frame, frame.system
        if system.kind == "discrete" and system.algebraics:
            raise ModelError("GLC cannot look ahead through the algebraic loops of a discrete model. Use NMPC.")
        self._arguments = system.symbols()
        self._rhs, self._residual = system.dynamics(*self._arguments)
        self._moved, self._sizes = self._arguments[2][frame.moved, 0], frame.nominal(frame.manipulated)
        outputs = ca.vertsplit(system.reader(frame.held(frame.tracked))(*self._arguments))
        series = [self._until_moved(name, output) for name, output in zip(frame.tracked, outputs, strict=True)]
        self.degrees = [len(terms) - 1 for terms in series]
        matrix = self._slopes(ca.vertcat(*(terms[-1] for terms in series)), self._moved)
        self._check(matrix)
        column = ca.veccat(*(term for terms in series for term in terms), ca.densify(matrix))
        self.function = ca.Function("derivatives", self._arguments, [column])

    def _slopes(self, value: ca.SX, by: ca.SX) -> ca.SX:
        """The total derivative, with the algebraic variables following."""
        z, slopes = self._arguments[1], ca.jacobian(value, by)
        if not z.numel():
            return slopes
        return slopes - ca.jacobian(value, z) @ ca.solve(
            ca.jacobian(self._residual, z), ca.jacobian(self._residual, by)
        )

    def _until_moved(self, name: str, output: ca.SX) -> list[ca.SX]:
        system, (x, _, _, _, t) = self._frame.system, self._arguments
        terms, size = [output], system.signal(name).nominal
        for degree in range(x.numel() + 1):
            effect = self._probe(self._slopes(terms[-1], self._moved)) * self._sizes * self._frame.dt**degree
            if np.nan_to_num(np.abs(effect)).max() > 1e-13 * size:
                return terms
            if system.kind == "discrete":
                ahead = ca.substitute(terms[-1], ca.vertcat(x, t), ca.vertcat(self._rhs, t + system.sample_time))
                terms.append((ahead - terms[-1]) / system.sample_time)
            else:
                terms.append(self._slopes(terms[-1], ca.vertcat(x, t)) @ ca.vertcat(self._rhs, 1))
        raise ModelError(f"None of {listing(self._frame.manipulated)} moves {name!r}, so it has no relative degree.")

    def _check(self, matrix: ca.SX) -> None:
        frame, shape = self._frame, (_PROBES, *matrix.shape)
        first, second = (self._probe(matrix, share).reshape(shape).transpose(0, 2, 1) * self._sizes for share in (0, 1))
        with np.errstate(all="ignore"):
            rows = np.linalg.norm(first, axis=2, keepdims=True)
            curved = (np.abs(second - first) > 1e-7 * rows).any(axis=(0, 1))
            independent = np.abs(np.linalg.det(np.nan_to_num(first / rows))) > SINGULAR
        if curved.any():
            names = listing(name for name, bent in zip(frame.manipulated, curved, strict=True) if bent)
            raise ModelError(f"GLC needs a model that is affine in its inputs, and this is not in {names}. Use NMPC.")
        if not independent.any():
            raise ModelError(
                f"The decoupling matrix is singular: {listing(frame.manipulated)} cannot move {listing(frame.tracked)} "
                f"independently at their relative degrees, {self.degrees}. Choose other inputs or outputs, or use NMPC."
            )

    def _probe(self, value: ca.SX, input_share: float = 0.0) -> np.ndarray:
        """A row for each of a few states near the start, with the manipulated inputs moved by a share of a tenth."""
        frame, system = self._frame, self._frame.system
        read = Observer(system, ca.Function("probe", self._arguments, [ca.vec(ca.densify(value))])).values
        start, u = frame.start, frame.start.u.copy()
        u[frame.moved] += 0.1 * input_share * self._sizes * (1 + np.arange(self._sizes.size) / 3)
        states = [_near(system, start.x, 1.7 * probe) for probe in range(_PROBES)]
        return np.array([read(x, start.z, u, start.p, 0.3 * frame.dt)[0].full().ravel() for x in states])


def _near(system: System, x: np.ndarray, phase: float) -> np.ndarray:
    offset = 0.03 * column_of(system.states, "nominal") * np.cos(phase + 2.4 * np.arange(x.size))
    inside = (column_of(system.states, "min") < x + offset) & (x + offset < column_of(system.states, "max"))
    return np.where(inside, x + offset, x - offset)


def split(column: Any, degrees: Sequence[int]) -> tuple[list[Any], Any]:
    """The column of `Derivatives.function` as each variable's derivatives, and the decoupling matrix."""
    edges = np.cumsum([0, *(degree + 1 for degree in degrees), len(degrees) ** 2]).tolist()
    *series, matrix = ca.vertsplit(column, edges)
    return series, ca.reshape(matrix, len(degrees), len(degrees))
