"""Heating and cooling a stream on its way, with no holdup."""

from typing import Any

from flowsheet import Block, Fluid, HeatPort, Inlet, ModelError, Outlet, Parameter, Variable, guess, minimum, supplied
from library.checks import require_heat_capacity
from library.laws import Equations, leave, on_real_fluid

_STAGNANT = 1e-12  # the flow that takes up a duty when the stream stops
_SPECIFICATIONS = ("duty", "temperature", "vapour_fraction")


class _Exchange(Block):
    """A stream that gains heat at a constant pressure, and leaves at equilibrium."""

    inlet = Inlet(back_pressure="outlet")
    outlet = Outlet()

    _sign = 1  # of the duty, as heat gained

    def __init__(self, **values: Any) -> None:
        given = [name for name in (*_SPECIFICATIONS, "conductance") if name in values]
        fixed = [name for name in given if not (isinstance(values[name], Variable) and name in _SPECIFICATIONS)]
        if len(fixed) > 1:
            raise ModelError(f"Give a {type(self).__name__} only one of {' and '.join(fixed)}: the others follow.")
        self._given = fixed[0] if fixed else (given or ["duty"])[0]
        duty, temperature, share = (Parameter if name == self._given else Variable for name in _SPECIFICATIONS)
        self.duty = duty(0.0, "W", description="Heat added" if self._sign > 0 else "Heat removed")
        self.temperature = temperature(298.15, "K", min=0, description="Temperature of the outlet")
        self.vapour_fraction = share(0.0, "1", min=0, max=1, description="Its share of vapour", only_if=on_real_fluid)
        if self._given == "conductance":
            self.conductance = Parameter(0.0, "W/K", min=0, description="Heat-transfer coefficient times area")
            self.heat = HeatPort()
        super().__init__(**values)

    def equations(self) -> Equations:
        inlet, outlet, gained = self.inlet, self.outlet, self._sign * self.duty
        require_heat_capacity(self, outlet.fluid, "to take up heat")
        yield outlet.flow == inlet.flow
        yield outlet.composition == inlet.composition
        yield outlet.temperature == self.temperature
        if self._given in ("duty", "conductance"):
            yield outlet.enthalpy == inlet.enthalpy + gained / (inlet.flow + _STAGNANT)
        else:
            yield self.duty == self._sign * inlet.flow * (outlet.enthalpy - inlet.enthalpy)
        if self._given == "conductance":
            yield self.heat.flow == gained
            yield self.duty == self._sign * self.conductance * (self.heat.temperature - self.temperature)
        else:
            supplied(heat=gained)
        if outlet.fluid.real:
            yield from self._phases()

    def _phases(self) -> Equations:
        inlet, outlet = self.inlet, self.outlet
        stated = self._given if self._given in ("temperature", "vapour_fraction") else "enthalpy"
        value = outlet.enthalpy if stated == "enthalpy" else getattr(self, stated)
        phases = outlet.fluid.flash(inlet.pressure, inlet.composition, **{stated: value})
        yield outlet.pressure == inlet.pressure
        yield outlet.vapour_fraction == self.vapour_fraction
        for name, ours in {"temperature": self, "vapour_fraction": self, "enthalpy": outlet}.items():
            if name != stated:
                yield getattr(ours, name) == getattr(phases, name)
        if self._given == "conductance":
            guess(self.duty, 0.0, iterate=True)


class StreamHeater(_Exchange):
    """Heats a stream at constant pressure, and holds nothing up. A real fluid may boil, and leaves at equilibrium.

    Give one of `duty`, `temperature`, `vapour_fraction` and `conductance`, and the others follow. With a conductance
    it has a port `heat`, for the far side of a wall whose near side is at the outlet's temperature.
    """


class Cooler(_Exchange):
    """A `StreamHeater` whose `duty` is the heat removed. A real fluid may condense, in part or wholly.

    With a `conductance` it is also the steam side of a jacket or a reboiler: connect its `heat` to the vessel's.
    """

    _sign = -1


class Condenser(Block):
    """Condenses all of a vapour, cools it by `subcooling`, and holds nothing up.

    A real fluid condenses at its bubble point, at the inlet's pressure. For a partial condenser, use a `Cooler`.
    """

    inlet = Inlet(back_pressure="outlet")
    outlet = Outlet(fluid=Fluid.liquid)
    subcooling = Parameter(0.0, "delta_degC", size=inlet.temperature, min=0, description="Fall in temperature")
    duty = Variable(0.0, "W", size=inlet.temperature, description="Heat removed")

    def equations(self) -> Equations:
        inlet, outlet, fluid = self.inlet, self.outlet, self.outlet.fluid
        condensed = inlet.temperature
        if fluid.real:
            condensed = minimum(condensed, fluid.bubble_temperature(inlet.pressure, inlet.composition))
            liquid = fluid.enthalpy(outlet.temperature, inlet.composition, inlet.pressure, 0.0)
            yield from leave(outlet, inlet.pressure, liquid, 0)
        yield outlet.flow == inlet.flow
        yield outlet.composition == inlet.composition
        yield outlet.temperature == condensed - self.subcooling
        yield self.duty == inlet.flow * (inlet.enthalpy - outlet.enthalpy)
        supplied(heat=-self.duty)
