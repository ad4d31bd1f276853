"""The solver of c/qp.c in NumPy, for machines with no compiler. That file explains the method.

It is here because DAQP and qpOASES know no exact penalty and give up on some degenerate problems, and a controller
must report the same status however it runs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flowsheet.program.operations import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED

Array = NDArray[np.float64]

_ROUNDING, _DEPENDENT, _NEGLIGIBLE = 1e-13, 1e-12, 1e-9


@dataclass
class Problem:
    """A QP scaled to a unit diagonal and unit normals. Its constraints are the bounds, then the rows."""

    hessian: Array
    factor: Array  # Cholesky's
    gradient: Array
    normals: Array
    lower: Array
    upper: Array
    cap: Array  # on the size of each multiplier
    scale: Array  # what each constraint was divided by


def iteration_limit(constraints: int) -> int:
    """How many changes of the working set a solve may take."""
    return 20 * constraints + 100


class ActiveSet:
    """One solve. `multipliers` starts as the warm start; `x` and `multipliers` hold the result."""

    def __init__(self, problem: Problem, multipliers: Array) -> None:
        self._problem = problem
        self._inverse = np.linalg.inv(problem.factor)
        n = len(problem.gradient)
        self._q, self._r = np.zeros((2, n, n))
        self._members: list[int] = []
        self._side = np.zeros(len(multipliers))
        self.x = np.zeros(n)
        usable = np.isfinite(multipliers) & np.isfinite(np.where(multipliers > 0, problem.upper, problem.lower))
        self.multipliers = np.where(usable, np.minimum(np.maximum(multipliers, -problem.cap), problem.cap), 0.0)
        for i in self.multipliers.nonzero()[0].tolist():
            if abs(self.multipliers[i]) < problem.cap[i] and self._append(i, np.sign(self.multipliers[i])) is not None:
                self.multipliers[i] = 0.0

    def solve(self) -> int:
        problem, tolerance = self._problem, _ROUNDING
        for count in range(1, iteration_limit(len(self._side)) + 1):
            if count % (2 * len(self._side) + 10) == 0 and tolerance < _NEGLIGIBLE:
                tolerance *= 100
            size = self._solve_equalities()
            if size is None:
                continue
            if not np.isfinite(size):
                return BAD_NUMBERS
            values, force = problem.normals @ self.x, self.multipliers
            sides = np.where(np.where(force != 0, force > 0, values > problem.upper), 1.0, -1.0)
            excess = values - np.where(sides > 0, problem.upper, problem.lower)
            wrong = np.where((self._side == 0) & (problem.cap > 0), np.where(force != 0, -sides, sides) * excess, 0.0)
            i = int(wrong.argmax())
            if not wrong[i] > tolerance * size:
                return SOLVED
            if not self._enter(i, sides[i], np.sign(excess[i])):
                limits = problem.upper if sides[i] > 0 else problem.lower
                if abs(excess[i]) > _NEGLIGIBLE * (1 / problem.scale[i] + abs(limits[i])):
                    return INFEASIBLE
                limits[i] += 2 * excess[i]
                force[i] = 0.0
        return ITERATION_LIMIT

    def _solve_equalities(self) -> float | None:
        """Move to the optimum on the working set and return its size, or None if a multiplier met an end first."""
        problem, members, k = self._problem, self._members, len(self._members)
        gradient = problem.gradient + (self.multipliers * (self._side == 0)) @ problem.normals
        u = -self._inverse @ gradient
        self.x = u @ self._inverse
        if k:
            q, r = self._q[:, :k], self._r[:k, :k]
            limits = np.where(self._side > 0, problem.upper, problem.lower)[members]
            weights = np.linalg.solve(r.T, limits) - u @ q
            target = -np.linalg.solve(r, weights)
            if self._advance(target - self.multipliers[members], 1.0) is not None:
                return None
            self.multipliers[members] = target
            self.x = (u + q @ weights) @ self._inverse
        size = np.sqrt(self.x @ self.x) + 0.01 * np.sqrt(gradient @ gradient)
        for _ in range(3 if k else 0):
            residual = limits - problem.normals[members] @ self.x
            if not abs(residual).max() > 0.1 * _ROUNDING * size:
                break
            self.x += q @ np.linalg.solve(r.T, residual) @ self._inverse
        return float(size)

    def _append(self, i: int, side: float) -> Array | None:
        """Put a constraint in the working set, or return the coefficients by which it depends on those there."""
        k = len(self._members)
        q, r, z = self._q[:, :k], self._r[:k, :k], self._inverse @ self._problem.normals[i]
        length, along = np.sqrt(z @ z), np.zeros(k)
        for _ in range(2 if k else 0):
            part = z @ q
            along, z = along + part, z - q @ part
        height, full = np.sqrt(z @ z), k == len(z)
        if full or not height > 1e-4 * length:
            coefficients = np.linalg.solve(r, along)
            terms = abs(coefficients) * np.linalg.norm(r, axis=0)
            noise = _DEPENDENT * (length + terms.sum())
            if full or not height > noise:
                return np.where(terms > noise, coefficients, 0.0)
        self._q[:, k], self._r[:k, k], self._r[k, k] = z / height, along, height
        self._members.append(i)
        self._side[i] = side
        return None

    def _room(self, indices: list[int], sides: Array, rates: Array) -> tuple[Array, Array]:
        """How far multipliers can go at `rates` before they meet zero or their caps, and those ends."""
        problem = self._problem
        outwards = (sides * rates > 0) | (problem.lower[indices] == problem.upper[indices])
        ends = np.where(outwards, np.copysign(problem.cap[indices], rates), 0.0)
        return np.where(rates != 0, np.maximum((ends - self.multipliers[indices]) / rates, 0.0), np.inf), ends

    def _advance(self, rates: Array, step: float) -> float | None:
        """Move the working multipliers by `step`, or by less until one meets an end: drop that, and return how far."""
        members = self._members
        room, ends = self._room(members, self._side[members], rates)
        if not members or not room.min() < step:
            self.multipliers[members] += rates * (step if np.isfinite(step) else 0.0)
            return None
        first, k = int(room.argmin()), len(members)
        self.multipliers[members] += rates * room[first]
        i = members.pop(first)
        self.multipliers[i], self._side[i] = ends[first], 0.0
        rotation, self._r[: k - 1, : k - 1] = np.linalg.qr(np.delete(self._r[:k, :k], first, axis=1))
        self._q[:, : k - 1] = self._q[:, :k] @ rotation
        return float(room[first])

    def _enter(self, i: int, side: float, direction: float) -> bool:
        """Bring a constraint into the working set, trading it for those that it depends on, if any gives way."""
        while (coefficients := self._append(i, side)) is not None:
            (room,), (end,) = self._room([i], np.array([side]), np.array([direction]))
            step = self._advance(-direction * coefficients, room)
            if step is None:
                self.multipliers[i] = end if np.isfinite(room) else self.multipliers[i]
                return bool(np.isfinite(room))
            self.multipliers[i] += direction * step
        return True
