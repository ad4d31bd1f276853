"""A step of equal substeps. It is never refined, but says when it is unstable or grossly wrong."""

from functools import cached_property

import casadi as ca

from flowsheet.compiler.system import System
from flowsheet.discrete.defects import smothering
from flowsheet.discrete.schemes import Scheme
from flowsheet.discrete.step import GROSS, LONGEST_EXPANDED, Step, probe_of


class FixedStep(Step):
    """`substeps` substeps of a scheme, which a solver can also take as equations.

    equations: (stages, x, u, p, t, dt) -> (residual, x), for an NLP solver that finds the stages itself
    """

    allowance = GROSS

    def __init__(self, system: System, scheme: Scheme, substeps: int) -> None:
        super().__init__(system)
        self.scheme, self.substeps, directions = scheme, substeps, self._n + self._m
        # Forming A and B pays when a product with them is much cheaper than a pass through the substeps.
        self.keeps_matrices = 4 * self._n * directions < substeps * scheme.tangent_work
        work = substeps * (scheme.work + directions * scheme.tangent_work)
        self.small = not scheme.stages and work <= LONGEST_EXPANDED

    @cached_property
    def equations(self) -> ca.Function:
        start, _, u, p, t, dt = self._symbols()
        stages = ca.MX.sym("stages", self.scheme.equations.size1_in(0), self.substeps)
        x, h, residuals = start, self._length(dt), []
        for index in range(self.substeps):
            residual, x = self.scheme.equations(stages[:, index], x, u, p, t + index * h, h)
            residuals.append(residual)
        return ca.Function("equations", [ca.vec(stages), start, u, p, t, dt], [ca.vertcat(*residuals), x]).expand()

    def _carrying(self, arguments: list[ca.MX], dx: ca.MX, du: ca.MX) -> list[ca.MX]:
        *results, factors = self._recording(arguments)
        return [*results, self._replaying(factors, dx, du)]

    def _recording(self, arguments: list[ca.MX]) -> list[ca.MX]:
        x, z, u, p, t, dt = arguments
        h, columns, scheme = self._length(dt), [], self.scheme
        error, peak, unstable, verdict = ca.MX.zeros(self._n), x, ca.MX(0), ca.MX(0)
        for index in range(self.substeps):
            point = [x, z, u, p, t + index * h, h]
            changes = ca.horzcat(self._probe(x), error) if scheme.probed else ca.MX(self._n, 0)
            x, z, factors, moved, errors = scheme.linearize.call([*point, changes])
            columns.append(factors)
            if errors.numel():
                if not scheme.probed:
                    changes, moved = error, scheme.apply(factors, error, ca.MX.zeros(self._m)) if index else error
                error, peak, unstable, verdict = self._check(*point, dt, x, peak, errors, changes, moved, unstable)
        return [x, z, verdict, ca.veccat(*columns)]

    def _replaying(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        for own in (
            ca.horzsplit(ca.reshape(factors, -1, self.substeps)) if factors.numel() else [factors] * self.substeps
        ):
            dx = self.scheme.apply(own, dx, du)
        return ca.densify(dx)

    @cached_property
    def _probe(self) -> ca.Function:
        x = ca.SX.sym("x", self._n)
        return ca.Function("probe", [x], [probe_of(self.system, x)])

    @cached_property
    def _check(self) -> ca.Function:
        """After a substep: the error and the peak so far, whether a substep was unstable, and the verdict so far."""
        n, width = self._n, 1 + self.scheme.probed
        point = [*self.system.symbols(), ca.SX.sym("h"), ca.SX.sym("dt")]
        shapes = [(n, 1), (n, 1), (n, width), (n, width), (n, width), (1, 1)]
        x, peak, errors, changes, moved, unstable = given = [ca.SX.sym("given", *shape) for shape in shapes]
        error, peak = moved[:, -1] + errors[:, 0], ca.fmax(ca.fabs(peak), ca.fabs(x))
        if self.scheme.probed:
            # The probe's error passes its size just before rk4 turns a decay into a growth.
            grows = ca.fabs(errors[:, 1]) > ca.fmax(ca.fabs(changes[:, 0]), ca.fabs(moved[:, 0]))
            unstable = unstable + ca.sum1(grows) > 0
        else:
            unstable = ca.logic_or(unstable, smothering(self.system)(*point))
        within = ca.sum1(ca.fabs(error) <= self.allowance.of(self.system, peak)) == n
        results = [error, peak, unstable, ca.logic_or(unstable, 1 - within)]
        return ca.Function("check", [*point, *given], results, {"cse": True})

    def _length(self, dt: ca.MX) -> ca.MX:
        return ca.MX(self.system.sample_time) if self.system.kind == "discrete" else dt / self.substeps

    def _function(self, name: str, arguments: list[ca.MX], results: list[ca.MX]) -> ca.Function:
        function = ca.Function(name, arguments, results)
        short = not self.scheme.stages and name != "jacobians" and not self.keeps_matrices
        short = short and self.substeps * self.scheme.work <= LONGEST_EXPANDED
        return function.expand(name, {"cse": True}) if self.small or short else function
