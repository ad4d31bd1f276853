"""The compiled model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from flowsheet.common.collector import collector_paused
from flowsheet.common.errors import ModelError
from flowsheet.common.units import Quantity
from flowsheet.compiler.system import System, names_of
from flowsheet.model.augmentation import Disturbance, augment
from flowsheet.model.declared_starts import honour_starts
from flowsheet.model.linear import Linearization, linearize_with_delays, point_from, system_from_matrices
from flowsheet.model.observability import Observability, observability
from flowsheet.model.offset_free import offset_free
from flowsheet.model.revalue import with_values
from flowsheet.model.simulation import simulate
from flowsheet.model.steady import SteadyState, steady_state
from flowsheet.model.stepper import RTOL
from flowsheet.model.values import Values

if TYPE_CHECKING:
    from flowsheet.records.record import Record

Names = str | Sequence[str]


class Model:
    """A continuous, discrete or static model, from `Block.compile()` or `Model.from_matrices`.

    It is immutable: `with_values`, `augment` and `offset_free` return new models. Every value may be a number in the
    declared unit, a text such as "3 L/min" or a pint quantity, and times are in `time_unit`.
    """

    __slots__ = ("_system",)

    def __init__(self, system: System) -> None:
        if not isinstance(system, System):
            raise ModelError("A Model comes from a block's compile(), or from Model.from_matrices().")
        self._system = system

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        dt: Quantity | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
        outputs: Names | None = None,
        time_unit: str = "s",
    ) -> Model:
        """x' = A x + B u and y = C x + D u; with a `dt`, x' is the next x. The names default to x[i], u[i], y[i]."""
        return cls(system_from_matrices((A, B, C, D), (states, inputs, outputs), dt, time_unit))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return names_of(self._system.states)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return names_of(self._system.inputs)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return names_of(self._system.parameters)

    @property
    def variables(self) -> tuple[str, ...]:
        """Every name that can be read, inputs and parameters included."""
        return names_of(self._system.variables)

    @property
    def values(self) -> dict[str, float]:
        """The declared value of each input and parameter, and the start of each state."""
        system = self._system
        return {signal.name: signal.value for signal in system.states + system.inputs + system.parameters}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `variables`; "" where it has none."""
        return {signal.name: signal.unit for signal in self._system.variables}

    @property
    def time_unit(self) -> str:
        """The unit of all times given to the model."""
        return self._system.time_unit

    def simulate(
        self,
        times: ArrayLike,
        *,
        inputs: Values | Record | None = None,
        initial: Values | Literal["steady"] | None = None,
        parameters: Values | None = None,
        rtol: float = RTOL,
    ) -> Record:
        """Run from the first of `times`, and return every variable at each of them.

        An input or parameter may be a number, steps `{time: value}`, a `Ramp`, a `PRBS`, a function of time, one
        value for each of `times`, or a `Record`. The solver stops at every change. `initial` gives start values;
        "steady" starts at rest, and a steady state also brings its inputs and parameters unless they are given.
        """
        return simulate(self._system, times, inputs, initial, parameters, rtol)

    def steady_state(
        self,
        *,
        inputs: Values | None = None,
        initial: Values | None = None,
        parameters: Values | None = None,
        fix: Values | None = None,
        free: Names = (),
        nearest: bool = False,
    ) -> SteadyState:
        """The point at which the plant comes to rest from `initial`, with its conserved totals kept.

        `fix` gives variables their values, and `free` names the inputs or parameters to be found in return. An
        unstable result warns. With `nearest`, `initial` is only a guess, and the point need not be stable.
        """
        return steady_state(self._system, inputs, initial, parameters, fix, free, nearest)

    def linearize(self, point: Values | None = None, *, outputs: Names | None = None) -> Linearization:
        """The exact A, B, C and D at `point`, filled up with declared values. `outputs` default to the states.

        Dead times add states, and events are left out.
        """
        return linearize_with_delays(self._system, point_from(self._system, point), outputs)

    def with_values(self, values: Values | str | PathLike[str]) -> Model:
        """This model with other values of parameters, inputs or starts: a mapping, a fit or a saved fit's path."""
        return Model(with_values(self._system, values))

    def augment(
        self,
        unknown: Names = (),
        *,
        bias: Names = (),
        drift: Names = (),
        disturbances: Mapping[str, Disturbance] | None = None,
    ) -> Model:
        """This model with more states, for an estimator to find.

        Each `unknown` parameter or input becomes a state of the same name, constant but for noise. The sensor of
        each variable in `bias` gets the state "<name>.bias", and in `drift` its rate "<name>.drift" too.
        `disturbances` maps a name for the new states to a `Disturbance`.
        """
        return Model(augment(self._system, unknown, bias, drift, disturbances))

    def offset_free(self, sensors: Names | Values, *, on: str = "auto", point: Values | None = None) -> Model:
        """This model with one integrating disturbance, "<name>.disturbance", for each sensor, so that none has offset.

        They are placed so that the result is detectable at `point`: `on` "states", "inputs" or "outputs", or with
        "auto" on the measured states where that works. Integrating states from `augment` count towards the number.
        """
        return Model(offset_free(self._system, point_from(self._system, point), sensors, on))

    def observability(self, sensors: Names | Values, *, point: Values | None = None) -> Observability:
        """Which states, unknown parameters among them, the sensors cannot tell apart near `point`."""
        return observability(self._system, point_from(self._system, point), sensors)

    def __repr__(self) -> str:
        from flowsheet.compiler.report import summary

        return f"<Model {summary(self._system)}>"

    def _repr_latex_(self) -> str:
        from flowsheet.compiler.typesetting import typeset

        return typeset(self._system)


def system_of(model: Model) -> System:
    """The equations behind a model."""
    if not isinstance(model, Model):
        remedy = " Call its compile() first." if hasattr(model, "compile") else ""
        raise ModelError(f"Expected a Model, got a {type(model).__name__}.{remedy}")
    return model._system


@collector_paused()
def compile_block(block: Any) -> Model:
    """What `Block.compile` does."""
    from flowsheet.compiler.pipeline import compile_flat
    from flowsheet.language.flatten import flatten

    flat = flatten(block)
    return Model(honour_starts(compile_flat(flat), flat))
