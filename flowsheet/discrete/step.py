"""A model over one sampling interval with its inputs held: what every estimator and controller predicts with."""

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.system import System
from flowsheet.discrete.schemes import Scheme, apply_matrices

_LONGEST_EXPANDED = 4000  # operations


class Step:
    """`substeps` equal substeps of a scheme. Get one from `discretize`. Every function generates plain C.

    advance:    (x, z, u, p, t, dt) -> (x, z)
    jacobians:  (x, z, u, p, t, dt) -> (x, z, A, B), dense, and exact for the step as computed
    linearize:  (x, z, u, p, t, dt) -> (x, z, factors), for `apply`
    equations:  (stages, x, u, p, t, dt) -> (residual, x), for an NLP solver that finds the stages itself

    z is only ever a guess for the next solve. A step that fails gives NaN. `dt` is data, but the accuracy holds up to
    the interval that the step was made for; a discrete model's step always takes `substeps` samples. If `explicit`, the
    functions can be differentiated and expanded; otherwise only `equations` can.
    """

    def __init__(self, system: System, scheme: Scheme, integrator: str, substeps: int) -> None:
        self.system, self.integrator, self.substeps = system, integrator, substeps
        self.rk4_substeps = substeps if integrator == "rk4" else 0
        self.explicit = not scheme.stages
        self._scheme = scheme
        self._n, self._m = len(system.states), len(system.inputs)
        directions = self._n + self._m
        # Forming A and B pays when a product with them is much cheaper than a pass through the substeps.
        self._keeps_matrices = 4 * self._n * directions < substeps * scheme.tangent_work
        self.jacobian_work = substeps * (scheme.work + directions * scheme.tangent_work)

    @cached_property
    def advance(self) -> ca.Function:
        arguments = self._symbols()
        function = ca.Function("advance", arguments, self._chain(self._scheme.advance, arguments))
        return self._expanded(function, self.substeps * self._scheme.work)

    @cached_property
    def jacobians(self) -> ca.Function:
        arguments = self._symbols()
        x, z, factors = self._chain(self._scheme.linearize, arguments)
        n, directions = self._n, self._n + self._m
        # Filled in by a call: as a constant, all its zeros would be written out in the C code.
        ones = ca.MX.sym("ones", directions)
        seeds = ca.Function("seeds", [ones], [ca.densify(ca.diag(ones))])(ca.MX.ones(directions))
        both = self._through_substeps(factors, *ca.vertsplit(seeds, [0, n, directions]))
        function = ca.Function("jacobians", arguments, [x, z, *ca.horzsplit(both, [0, n, n + self._m])])
        return self._expanded(function, self.jacobian_work)

    @cached_property
    def linearize(self) -> ca.Function:
        arguments = self._symbols()
        if not self._keeps_matrices:
            x, z, factors = self._chain(self._scheme.linearize, arguments)
            return ca.Function("linearize", arguments, [x, z, ca.vec(factors)])
        x, z, A, B = self.jacobians(*arguments)
        return self._expanded(ca.Function("linearize", arguments, [x, z, ca.veccat(A, B)]), self.jacobian_work)

    def apply(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        """A dx + B du for any number of columns. On a large sparse model this is far cheaper than forming A."""
        if self._keeps_matrices:
            return apply_matrices(factors, dx, du)
        return self._through_substeps(ca.reshape(factors, -1, self.substeps), ca.densify(dx), ca.densify(du))

    @cached_property
    def equations(self) -> ca.Function:
        start, _, u, p, t, dt = self._symbols()
        stages = ca.MX.sym("stages", self._scheme.equations.size1_in(0), self.substeps)
        x, h, residuals = start, self._length(dt), []
        for index in range(self.substeps):
            residual, x = self._scheme.equations(stages[:, index], x, u, p, t + index * h, h)
            residuals.append(residual)
        return ca.Function("equations", [ca.vec(stages), start, u, p, t, dt], [ca.vertcat(*residuals), x]).expand()

    def stages(self, x: NDArray[np.float64], z: NDArray[np.float64]) -> NDArray[np.float64]:
        """Values for the `stages` of `equations` from those of x and z: a guess, a scale or a bound."""
        return np.tile(np.concatenate([x, z]), self._scheme.stages * self.substeps)

    def _symbols(self) -> list[ca.MX]:
        return [ca.MX.sym(name, self._scheme.advance.size1_in(index)) for index, name in enumerate("xzupth")]

    def _length(self, dt: ca.MX) -> ca.MX:
        return ca.MX(self.system.sample_time) if self.system.kind == "discrete" else dt / self.substeps

    def _chain(self, substep: ca.Function, arguments: list[ca.MX]) -> list[ca.MX]:
        """The last x and z, and any further output with a column for each substep."""
        x, z, u, p, t, dt = arguments
        h, columns = self._length(dt), []
        for index in range(self.substeps):
            x, z, *further = substep.call([x, z, u, p, t + index * h, h])
            columns += further
        return [x, z, ca.horzcat(*columns)] if columns else [x, z]

    def _through_substeps(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        for index in range(self.substeps):
            dx = self._scheme.apply(factors[:, index], dx, du)
        return ca.densify(dx)

    def _expanded(self, function: ca.Function, work: int) -> ca.Function:
        short = self.explicit and work <= _LONGEST_EXPANDED
        return function.expand(function.name(), {"cse": True}) if short else function
