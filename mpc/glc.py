"""Globally linearising control."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.options import positive
from flowsheet.compiler.symbolic import to_sympy
from flowsheet.compiler.system import System
from flowsheet.discrete.algebraic import Observer
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values, number, scalar_names
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.controller import Controller
from flowsheet.online.guards import all_finite, clip, finite
from flowsheet.online.status import Status
from mpc.feedback import require_plain, status_of, without_windup, write_law
from mpc.lie import SINGULAR, Derivatives, split
from mpc.weights import Setting, declare_settings, read_settings

_SETTINGS = {
    "gain": Setting("Gains of the outer PI controllers", 1.0, least=-np.inf),
    "integral_time": Setting("Their integral times; infinite for none", np.inf, time=True, positive=True),
}


class ControlLaw(dict[str, Any]):
    """A SymPy expression for each manipulated input. It prints as equations, and is typeset in a notebook."""

    def __str__(self) -> str:
        return "\n".join(f"{name} = {expression}" for name, expression in self.items())

    def _repr_latex_(self) -> str:
        import sympy

        from flowsheet.compiler.typesetting import latex

        lines = (f"{latex(sympy.Symbol(name, real=True))} &= {latex(value)}" for name, value in self.items())
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


class GLC(Controller):
    """Input-output linearisation with an outer PI (Kravaris and Chung, 1987; Kittisupakorn et al., 2002).

    The law is derived from the model, which must be affine in the inputs that `moves` lists. It gives each variable y
    of `response`, with relative degree r, the linear and decoupled dynamics

        beta_0 y + beta_1 dy/dt + ... + beta_r d^r y/dt^r = v
        v = beta_0 set point + gain (e + integral of e / integral_time),   e = set point - y

    `response` gives each y its list of betas, or a time constant tau for (tau s + 1)^r. `gain` and `integral_time` are
    one number, or a number for each y. The integral stops at an input or rate limit. The law is that of continuous
    time, so `dt` must be short beside the responses; and it inverts the plant, so the zero dynamics must be stable.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        response: Mapping[str, Any],
        moves: Sequence[str],
        gain: Any = None,
        integral_time: Any = None,
        limits: Values | None = None,
        rates: Values | None = None,
        backend: str = "auto",
    ) -> None:
        require_plain(system := system_of(model), "GLC")
        if not isinstance(response, Mapping):
            raise ModelError(
                f"response must map variables to time constants, as in {{'level': 20.0}}; got {response!r}."
            )
        tracked, moved = [system.signal(name).name for name in response], scalar_names(system, moves, "moves")
        if len(tracked) != len(moved):
            raise ModelError(
                f"GLC needs as many inputs as outputs; `moves` has {len(moved)}, `response` {len(tracked)}."
            )
        frame = ControlFrame(system, dt, manipulated=moved, tracked=tracked, limits=limits, rates=rates)
        derivatives = Derivatives(frame)
        self._derivatives, self._degrees = derivatives.function, dict(zip(tracked, derivatives.degrees, strict=True))
        betas = _read_response(system, response, self._degrees)
        description = "Coefficients of the linear responses"
        self._betas = frame.declare("response", "tuning", [*betas], [*betas.values()], description, [""] * len(betas))
        self._settings = declare_settings(frame, _SETTINGS, (gain, integral_time))
        _write_step(frame, derivatives, self._betas, *self._settings)
        super().__init__(model, frame, {}, backend)

    @property
    def relative_degrees(self) -> dict[str, int]:
        """How often each tracked variable is differentiated before a manipulated input appears."""
        return dict(self._degrees)

    @property
    def decoupling_matrix(self) -> Any:
        """A SymPy matrix: the effect of each manipulated input (columns) on those derivatives (rows)."""
        return self._symbolic()[1]

    @property
    def law(self) -> ControlLaw:
        """The inputs in terms of the model's names and of "<y>.v", "<y>.beta0", "<y>.beta1", ... for each tracked y."""
        import sympy

        series, matrix = self._symbolic()
        needed = []
        for name, terms in zip(self.tracked, series, strict=True):
            betas = [sympy.Symbol(f"{name}.beta{order}", real=True) for order in range(len(terms))]
            natural = sum(beta * term for beta, term in zip(betas, terms, strict=True))
            needed.append((sympy.Symbol(f"{name}.v", real=True) - natural) / betas[-1])
        return ControlLaw(zip(self.manipulated, matrix.LUsolve(sympy.Matrix(needed)), strict=True))

    def tune(
        self,
        *,
        parameters: Values | None = None,
        response: Mapping[str, Any] | None = None,
        gain: Any = None,
        integral_time: Any = None,
        limits: Values | None = None,
        rates: Values | None = None,
    ) -> None:
        """Change numbers between steps. Only the names given change, and all or none of them."""
        writes = self._shared_tuning(limits, rates, parameters)
        self._require("response", response or {}, self.tracked)
        writes += self._tuning("response", self._betas, _read_response(self._system, response or {}, self._degrees))
        found = read_settings(self._system, self.tracked, _SETTINGS, (gain, integral_time))
        for symbol, (option, values) in zip(self._settings, found.items(), strict=True):
            writes += self._tuning(option, symbol, values)
        self._write(writes)

    def _symbolic(self) -> tuple[list[list[Any]], Any]:
        """The derivatives with the manipulated inputs at zero, and the decoupling matrix."""
        import sympy

        system, degrees = self._system, list(self._degrees.values())
        groups = (system.states, system.algebraics, system.inputs, system.parameters)
        x, z, u, p = (ca.vertcat(ca.SX(0, 1), *(ca.SX.sym(signal.name) for signal in group)) for group in groups)
        series, matrix = split(self._derivatives(x, z, u, p, ca.SX.sym("time")), degrees)
        zero = {sympy.Symbol(name, real=True): 0 for name in self.manipulated}

        def convert(column: ca.SX) -> list[Any]:
            return [_at_zero(expression, zero) for expression in to_sympy(ca.vertsplit(column))]

        return [convert(terms) for terms in series], sympy.Matrix(*matrix.shape, convert(ca.vec(matrix.T)))


def _at_zero(expression: Any, zero: Mapping[Any, int]) -> Any:
    import sympy

    value = expression.subs(zero)
    # A mixer divides by a sum of flows, which has to cancel first.
    return sympy.cancel(expression).subs(zero) if value.has(sympy.nan, sympy.zoo) else value


def _read_response(system: System, response: Mapping[str, Any], degrees: Mapping[str, int]) -> dict[str, float]:
    """The betas, as "<y>.beta0" and so on."""
    found: dict[str, float] = {}
    for name, value in response.items():
        degree, what = degrees[name], f"response[{name!r}]"
        if isinstance(value, list | tuple | np.ndarray):
            betas = [number(beta, "", what) for beta in value]
        else:
            tau = positive(what, number(value, system.time_unit, what))
            betas = [math.comb(degree, order) * tau**order for order in range(degree + 1)]
        if len(betas) != degree + 1 or not betas[-1]:
            raise ModelError(f"{what}: its relative degree is {degree}, so give {degree + 1} betas, the last not zero.")
        found |= {f"{name}.beta{order}": beta for order, beta in enumerate(betas)}
    return found


def _write_step(
    frame: ControlFrame, derivatives: Derivatives, response: ca.MX, gain: ca.MX, integral_time: ca.MX
) -> None:
    declare, zeros, applied = frame.program.declare, np.zeros(len(frame.tracked)), frame.previous
    running, guess = declare("running", "memory", 0.0), declare("algebraics", "memory", frame.start.z)
    last_integral, last_wanted = declare("integral", "memory", zeros), declare("last_wanted", "memory", zeros)
    last_move = declare("last_move", "memory", zeros)
    arguments = (frame.state, guess, frame.good_inputs, frame.parameters, frame.good_time)
    column, z = Observer(frame.system, derivatives.function).values(*arguments)
    series, matrix = split(column, derivatives.degrees)
    betas = ca.vertsplit(response, np.cumsum([0, *(terms.numel() for terms in series)]).tolist())
    present = ca.vertcat(*(ca.dot(beta, terms) for beta, terms in zip(betas, series, strict=True)))
    effect = ca.diag(ca.vertcat(*(beta[-1] for beta in betas))) @ matrix
    inverse, singular = _inversion(frame)(effect)

    error = frame.good_setpoints - ca.vertcat(*(terms[0] for terms in series))
    increment = gain * error * frame.dt / integral_time
    # In manual operation the integral follows the applied inputs, so that the return to automatic has no bump.
    overridden = ca.if_else(running * (applied != last_move), applied - last_wanted, 0)
    integral = last_integral + ca.if_else(finite(integral_time), effect @ overridden, 0)
    v = ca.vertcat(*(beta[0] for beta in betas)) * frame.good_setpoints + gain * error + integral
    asked = applied + inverse @ (v + increment - present)
    increment = without_windup(increment, effect @ (asked - clip(asked, *frame.window())))
    wanted = applied + inverse @ (v + increment - present)

    singular = ca.logic_and(singular, all_finite(column))
    good = ca.logic_and(frame.usable, ca.logic_and(all_finite(wanted), 1 - singular))
    new = {last_integral: integral + increment, guess: z, last_wanted: wanted, last_move: clip(wanted, *frame.window())}
    memory = {symbol: ca.if_else(good, value, symbol) for symbol, value in new.items()} | {running: good}
    status = ca.if_else(singular, int(Status.SINGULAR), status_of(frame, asked))
    write_law(frame, ca.if_else(good, wanted, applied), status, memory)


def _inversion(frame: ControlFrame) -> ca.Function:
    """The inputs' effect on v -> (its inverse, whether it is singular)."""
    effect = ca.SX.sym("effect", len(frame.tracked), len(frame.tracked))
    sizes = ca.diag(ca.DM(frame.nominal(frame.manipulated)))
    rows = ca.sqrt(ca.sum2((effect @ sizes) ** 2))
    orthogonal, triangle = ca.qr(ca.diag(1 / rows) @ effect @ sizes)
    inverse = sizes @ ca.solve(triangle, orthogonal.T) @ ca.diag(1 / rows)
    weakest = ca.mmin(rows / ca.DM(frame.nominal(frame.tracked)))
    regular = ca.logic_and(ca.fabs(ca.det(triangle)) > SINGULAR, weakest > SINGULAR)
    return ca.Function("invert", [effect], [inverse, 1 - regular])
