"""A model over one sampling interval with its inputs held: what every estimator and controller predicts with."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.schemes import apply_matrices

LONGEST_EXPANDED = 6000  # operations


class Allowance(NamedTuple):
    """How large an error may be: a share of the state's largest value in the interval, and one of its nominal size."""

    relative: float
    floor: float

    def of(self, system: System, peak: ca.MX) -> ca.MX:
        return self.relative * peak + ca.DM(self.floor * column_of(system.states, "nominal"))


GROSS = Allowance(0.05, 1e-3)  # for a step that the user fixed


class Step(ABC):
    """Get one from `discretize`. Every function generates plain C.

    advance:    (x, z, u, p, t, dt) -> (x, z, inaccurate)
    jacobians:  (x, z, u, p, t, dt) -> (x, z, inaccurate, A, B), dense, and exact for the step as computed
    linearize:  (x, z, u, p, t, dt) -> (x, z, inaccurate, factors), for `apply`

    `inaccurate` is 1 if the step's own estimate of its error is beyond its `allowance`, and otherwise 0. A step that
    fails gives NaN. z is only ever a guess for the next solve. `dt` is data, but a discrete model's step always takes
    the same number of samples.
    """

    allowance: Allowance
    keeps_matrices: bool  # whether the factors are [A, B]
    small: bool  # whether a function that calls these gains by being expanded

    def __init__(self, system: System) -> None:
        self.system, self._n, self._m = system, len(system.states), len(system.inputs)

    @cached_property
    def advance(self) -> ca.Function:
        arguments, none = self._symbols(), (ca.MX(self._n, 0), ca.MX(self._m, 0))
        return self._function("advance", arguments, self._carrying(arguments, *none)[:3])

    @cached_property
    def jacobians(self) -> ca.Function:
        arguments = self._symbols()
        *results, both = self._matrices(arguments)
        return self._function("jacobians", arguments, [*results, *ca.horzsplit(both, [0, self._n, both.size2()])])

    @cached_property
    def linearize(self) -> ca.Function:
        arguments = self._symbols()
        if not self.keeps_matrices:
            return self._function("linearize", arguments, self._recording(arguments))
        *results, both = self._matrices(arguments)
        return self._function("linearize", arguments, [*results, ca.vec(both)])

    def apply(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        """A dx + B du for any number of columns. On a large sparse model this is far cheaper than forming A."""
        if self.keeps_matrices:
            return apply_matrices(factors, dx, du)
        return self._replaying(factors, ca.densify(dx), ca.densify(du))

    def _matrices(self, arguments: list[ca.MX]) -> list[ca.MX]:
        # Filled in by a call: as a constant, all its zeros would be written out in the C code.
        ones = ca.MX.sym("ones", self._n + self._m)
        seeds = ca.Function("seeds", [ones], [ca.densify(ca.diag(ones))])(ca.MX.ones(ones.shape))
        return self._carrying(arguments, *ca.vertsplit(seeds, [0, self._n, ones.numel()]))

    @abstractmethod
    def _carrying(self, arguments: list[ca.MX], dx: ca.MX, du: ca.MX) -> list[ca.MX]:
        """x, z, inaccurate, and A dx + B du."""

    @abstractmethod
    def _recording(self, arguments: list[ca.MX]) -> list[ca.MX]:
        """x, z, inaccurate, and the factors that `_replaying` takes."""

    @abstractmethod
    def _replaying(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX: ...

    @abstractmethod
    def _function(self, name: str, arguments: list[ca.MX], results: list[ca.MX]) -> ca.Function: ...

    def _symbols(self) -> list[ca.MX]:
        sizes = [*(symbol.numel() for symbol in self.system.symbols()), 1]
        return [ca.MX.sym(name, size) for name, size in zip("xzupth", sizes, strict=True)]


def probe_of(system: System, x: ca.MX) -> ca.MX:
    """A change of every state, which the step must carry truly too. At rest, x alone would hide the fast modes."""
    index = np.arange(x.numel())
    shares = np.sign(np.cos(2.4 * index)) * (1 - 0.5 * (0.618 * index % 1))
    return ca.DM(shares) * (ca.fabs(x) + ca.DM(column_of(system.states, "nominal")))


def worst(errors: ca.MX, allowed: ca.MX) -> ca.MX:
    """The largest ratio of the two, and infinity if any is not a number."""
    ratios = ca.vec(ca.fabs(errors) / allowed)
    return ca.if_else(ca.sum1(ratios) < np.inf, ca.mmax(ratios), np.inf)
