"""Unknown parameters and inputs, sensor errors and disturbances, as added states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.signal import Signal
from flowsheet.common.units import difference_unit
from flowsheet.compiler.system import System, functions_of, names_of
from flowsheet.model.linear import matrix_of, square_matrix_of
from flowsheet.model.values import Array, require_among, scalar_names

# An added state's default (initial deviation, noise per sample), as shares of its typical size.
_PARAMETER = (0.25, 0.001)
_INPUT = (0.25, 0.02)
_BIAS = (0.05, 0.0001)
_DRIFT = (0.001, 0.0)  # per unit of time
DISTURBANCE = (0.05, 0.01)


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance:
    """A disturbance d with linear dynamics of its own (Lee and Ricker): w' = A w + B noise, d = C w.

    d is added to the named `inputs` (or parameters), to the rates of the named `states`, and to the named `outputs`,
    in that order. In a discrete model w' is the next w. By default each name gets a random walk: A integrates, C is
    the identity, and with no B the noise acts on w itself. With a B the noise becomes an input of the model.
    """

    inputs: str | Sequence[str] = ()
    states: str | Sequence[str] = ()
    outputs: str | Sequence[str] = ()
    A: Any = None
    B: Any = None
    C: Any = None


def typical(signal: Signal) -> float:
    """The size by which a signal may plausibly be wrong."""
    return min(abs(signal.value) or signal.nominal, signal.max - signal.min) or signal.nominal


class Extension:
    """A system under enlargement."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._discrete = system.kind == "discrete"
        self._x, self._z, u, p, self._t = system.symbols()
        given = system.inputs + system.parameters
        self._symbols = dict(zip(names_of(given), ca.vertcat(u, p).elements(), strict=True))
        self._inputs, self._states = list(system.inputs), list[Signal]()
        self._freed: set[str] = set()
        self._rates: dict[str, ca.SX] = {}
        self._pushes: dict[str, dict[str, ca.SX]] = {key: {} for key in ("inputs", "states", "outputs", "sensors")}
        self.initial_std, self.process_noise = dict(system.default_initial_std), dict(system.default_process_noise)

    def free(self, name: str) -> None:
        """Make a parameter or input a random walk."""
        signal = self._system.signal(name)
        self._freed.add(name)
        self._add_state(signal, typical(signal), _INPUT if signal in self._system.inputs else _PARAMETER)

    def misread(self, name: str, drifts: bool) -> None:
        """Give the sensor of `name` a bias, which may grow at a constant rate."""
        signal = self._system.signal(name)
        unit, size = difference_unit(signal.unit), typical(signal)
        bias = self._new_state(Signal(f"{name}.bias", unit, description=f"bias of the sensor of {name}"), size, _BIAS)
        self._push("sensors", name, bias)
        if drifts:
            drift = Signal(f"{name}.drift", self._per_time(unit), description=f"drift of the sensor of {name}")
            self._rates[f"{name}.bias"] += self._new_state(drift, size, _DRIFT) * (self._system.sample_time or 1.0)

    def disturb(self, name: str, disturbance: Disturbance, size: float | None = None) -> None:
        """Add a disturbance's states. `size` overrides their typical size."""
        targets = self._targets(name, disturbance)
        A, B, C = self._matrices(name, disturbance, len(targets))
        labels = _numbered(name, len(A))
        sizes = np.array([typical(signal) for _, signal in targets])
        states = []
        for column, label in enumerate(labels):
            reached = np.flatnonzero(C[:, column])
            own = size or float(min(sizes[reached] / np.abs(C[reached, column]), default=sizes.min()))
            unit = self._unit(*targets[column]) if disturbance.C is None else ""
            shares = DISTURBANCE if B is None else (DISTURBANCE[0], 0.0)
            states.append(self._new_state(Signal(label, unit, description="disturbance"), own, shares))
        w = ca.vertcat(*states)
        rates = ca.sparsify(ca.DM(A)) @ w
        if B is not None:
            rates += ca.sparsify(ca.DM(B)) @ ca.vertcat(*map(self._new_noise, _numbered(f"{name}.noise", B.shape[1])))
        self._rates |= dict(zip(labels, ca.densify(rates).elements(), strict=True))
        for (place, signal), push in zip(targets, ca.densify(ca.sparsify(ca.DM(C)) @ w).elements(), strict=True):
            self._push(place, signal.name, push)

    def system(self) -> System:
        """The enlarged system."""
        old, symbols, pushes = self._system, self._symbols, self._pushes
        u, p = (
            ca.vertcat(ca.SX(0, 1), *(symbols[name] + pushes["inputs"].get(name, 0) for name in names_of(group)))
            for group in (old.inputs, old.parameters)
        )
        arguments = (self._x, self._z, u, p, self._t)
        rhs, residual = old.dynamics(*arguments)
        rates = [rate + pushes["states"].get(s.name, 0) for s, rate in zip(old.states, rhs.elements(), strict=True)]
        inputs, parameters = (
            tuple(s for s in group if s.name not in self._freed) for group in (self._inputs, old.parameters)
        )
        values = dict(zip(old.positions, old.outputs(*arguments).elements(), strict=True)) | symbols
        signals = {signal.name: signal for signal in (*old.variables, *self._states, *inputs)}
        sensed, controlled = self._offset_readings(values, signals)
        x, u, p = (
            ca.vertcat(ca.SX(0, 1), *(symbols[s.name] for s in group)) for group in (self._states, inputs, parameters)
        )
        enlarged = [ca.vertcat(self._x, x), self._z, u, p, self._t]
        dynamics, outputs = functions_of(
            enlarged,
            ca.vertcat(ca.SX(0, 1), *rates, *(self._rates[s.name] for s in self._states)),
            residual,
            ca.vertcat(*(values[name] for name in signals)),
        )
        return replace(
            old,
            kind="continuous" if old.kind == "static" and self._states else old.kind,
            states=(*old.states, *self._states),
            inputs=inputs,
            parameters=parameters,
            variables=tuple(signals.values()),
            dynamics=dynamics,
            outputs=outputs,
            hybrid=old.hybrid_in(enlarged, arguments),
            sensed=sensed,
            controlled=controlled,
            default_initial_std=self.initial_std,
            default_process_noise=self.process_noise,
        )

    def _offset_readings(self, values: dict[str, ca.SX], signals: dict[str, Signal]) -> tuple[dict[str, str], ...]:
        """Add "<name>.disturbed" for an output with a disturbance, and "<name>.reading" for a sensor with an error."""
        sensed, controlled = dict(self._system.sensed), dict(self._system.controlled)

        def shift(name: str, suffix: str, base: str, push: ca.SX) -> str:
            label = f"{name}.{suffix}"
            if label not in (*sensed.values(), *controlled.values()):
                self._require_new(label)
            values[label] = values.get(label, values[base]) + push
            signals[label] = replace(signals[name], name=label, min=-np.inf, max=np.inf)
            return label

        for name, push in self._pushes["outputs"].items():
            controlled[name] = shift(name, "disturbed", name, push)
            biased = sensed.get(name) == f"{name}.reading"
            sensed[name] = shift(name, "reading", name, push) if biased else controlled[name]
        for name, push in self._pushes["sensors"].items():
            sensed[name] = shift(name, "reading", controlled.get(name, name), push)
        return sensed, controlled

    def _targets(self, name: str, disturbance: Disturbance) -> list[tuple[str, Signal]]:
        system, targets = self._system, []
        allowed = {"inputs": system.inputs + system.parameters, "states": system.states, "outputs": system.variables}
        for place, signals in allowed.items():
            names = scalar_names(system, getattr(disturbance, place), f"The {place} of the disturbance {name!r}")
            require_among(system, names, signals, f"The {place} of the disturbance {name!r}")
            targets += [(place, system.signal(target)) for target in names]
        if not targets:
            raise ModelError(f"The disturbance {name!r} acts on nothing. Give it inputs=, states= or outputs=.")
        return targets

    def _matrices(self, name: str, disturbance: Disturbance, targets: int) -> tuple[Array, Array | None, Array]:
        A = None if disturbance.A is None else square_matrix_of(disturbance.A, f"A of {name!r}")
        if A is not None and disturbance.C is None and len(A) != targets:
            raise ModelError(f"The disturbance {name!r} has {len(A)} states and acts on {targets} names. Give it a C.")
        given = np.eye(targets) if disturbance.C is None else disturbance.C
        C = matrix_of(given, f"C of {name!r}", targets, None if A is None else len(A))
        A = np.eye(C.shape[1]) * self._discrete if A is None else A
        return A, None if disturbance.B is None else matrix_of(disturbance.B, f"B of {name!r}", len(A), None), C

    def _unit(self, place: str, signal: Signal) -> str:
        unit = difference_unit(signal.unit)
        return self._per_time(unit) if place == "states" and not self._discrete else unit

    def _per_time(self, unit: str) -> str:
        if not unit or not self._system.time_unit:
            return ""
        return f"{unit if unit.isalnum() else f'({unit})'}/{self._system.time_unit}"

    def _push(self, place: str, name: str, amount: ca.SX) -> None:
        self._pushes[place][name] = self._pushes[place].get(name, 0) + amount

    def _require_new(self, name: str) -> None:
        if name in self._system.positions or name in self._symbols:
            raise ModelError(f"The model has a variable {name!r} already, so it cannot be added.")

    def _new_noise(self, name: str) -> ca.SX:
        self._require_new(name)
        self._inputs.append(Signal(name, nominal=1.0, description="white noise that drives a disturbance"))
        self.process_noise[name] = 1.0
        return self._symbols.setdefault(name, ca.SX.sym(name))

    def _new_state(self, signal: Signal, size: float, shares: tuple[float, float]) -> ca.SX:
        self._require_new(signal.name)
        self._symbols[signal.name] = ca.SX.sym(signal.name)
        self._add_state(replace(signal, nominal=size * shares[0]), size, shares)
        return self._symbols[signal.name]

    def _add_state(self, signal: Signal, size: float, shares: tuple[float, float]) -> None:
        self._states.append(signal)
        self._rates[signal.name] = self._symbols[signal.name] if self._discrete else ca.SX(0.0)
        self.initial_std[signal.name], self.process_noise[signal.name] = (
            float(size * shares[0]),
            float(size * shares[1]),
        )


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]


def augment(system: System, unknown: Any, bias: Any, drift: Any, disturbances: Any) -> System:
    """See `Model.augment`."""
    lists = {"unknown": unknown, "bias": bias, "drift": drift}
    for what, names in lists.items():
        if isinstance(names, Mapping):
            raise ModelError(
                f"{what} takes a list of names. Set values with with_values(), and noise in an estimator's "
                "process_noise= and initial_std=."
            )
    unknown, bias, drift = (scalar_names(system, names, what) for what, names in lists.items())
    require_among(system, unknown, system.inputs + system.parameters, "unknown")
    disturbances = {} if disturbances is None else disturbances
    if not isinstance(disturbances, Mapping) or not all(
        isinstance(name, str) and name and isinstance(given, Disturbance) for name, given in disturbances.items()
    ):
        raise ModelError("disturbances maps new names to disturbances, as in {'leak': Disturbance(states='level')}.")
    extension = Extension(system)
    for name in unknown:
        extension.free(name)
    for name in dict.fromkeys(bias + drift):
        extension.misread(name, name in drift)
    for name, disturbance in disturbances.items():
        extension.disturb(name, disturbance)
    return extension.system()
