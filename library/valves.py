"""What sets a stream's flow, or changes its pressure: pumps, valves and compressors."""

from typing import Any

from flowsheet import (
    Block,
    Inlet,
    ModelError,
    Outlet,
    Parameter,
    Variable,
    assume,
    clip,
    constant,
    maximum,
    minimum,
    slope,
    sqrt,
    supplied,
    when,
)
from library.checks import one_of, require_real
from library.laws import ATMOSPHERE, BAR, LAMINAR, Equations, Term, offer, on_plain_fluid, pass_on, root

_WATER = constant(999.1, "kg/m^3")  # at 15 °C, with which a valve is rated
_PSI = 0.06894757293168361  # bar
_SEAT = 0.01  # the opening below which an equal-percentage valve closes in a straight line


def _discharges_freely(block: Any) -> bool:
    """no block downstream holds a pressure, which would decide it"""
    return block._states_pressure or not block.outlet.fluid.real or block.outlet.back_pressure is None


def _lifts_freely(block: Any) -> bool:
    """the fluid is real, and no block downstream holds a pressure, which would decide it"""
    return block.outlet.fluid.real and _discharges_freely(block)


class _InLine(Block):
    """One stream in and out, with no holdup."""

    inlet = Inlet()
    outlet = Outlet()

    def __init__(self, **values: Any) -> None:
        self._states_pressure = not values.keys().isdisjoint(("rise", "pressure_drop", "ratio"))
        super().__init__(**values)

    def _passed(self, pressure: Term, work: Term = 0) -> Equations:
        """A real fluid leaves at `pressure`, with `work` more enthalpy. Any other is unchanged."""
        inlet, outlet = self.inlet, self.outlet
        yield outlet.flow == inlet.flow
        if not outlet.fluid.real:
            yield from pass_on(inlet, outlet)
            return
        yield outlet.composition == inlet.composition
        yield outlet.pressure == pressure
        yield outlet.enthalpy == inlet.enthalpy + work
        supplied(heat=inlet.flow * work)


class Pump(_InLine):
    """A metering pump: it draws `flow` whatever the head, and does not warm the liquid.

    The block before it must leave the flow open, as `Tank(drain="drawn")` does; or give `flow=Variable()`. It draws
    even from an empty tank. A real fluid leaves `rise` higher, or by default at the pressure held downstream.
    """

    rise: Term
    flow = Parameter(0.0, _InLine.inlet.flow, min=0, description="Flow")

    def __init__(self, **values: Any) -> None:
        offer(self, rise=Parameter(0.0, "delta_Pa", description="Rise in pressure", only_if=_lifts_freely))
        super().__init__(**values)

    def equations(self) -> Equations:
        inlet, fluid = self.inlet, self.inlet.fluid
        yield inlet.flow == self.flow
        if not fluid.real:
            yield from self._passed(None)
            return
        pressure = inlet.pressure + self.rise if _discharges_freely(self) else self.outlet.back_pressure
        before, after = (
            fluid.enthalpy(inlet.temperature, inlet.composition, one, inlet.vapour_fraction)
            for one in (inlet.pressure, pressure)
        )
        assume((inlet.vapour_fraction < 0.01) | (pressure <= 1.02 * inlet.pressure), "A Pump cannot compress a vapour.")
        yield from self._passed(pressure, after - before)


def _has_no_rating(block: Any) -> bool:
    """neither kv nor cv is given"""
    return not block._rating


class Valve(_InLine):
    """A control valve: flow = characteristic · capacity · √(pressure_drop / 1 bar).

    The `characteristic` is "linear" (the opening) or "equal-percentage" (rangeability^(opening − 1), and shut at 0).
    Give `kv` or `cv` in place of `capacity` for the sizing equations of IEC 60534, which follow the fluid's density.
    A gas then expands, and chokes at the pressure ratio `xt`; a liquid is taken not to.

    The block before it must leave the flow open, as `Tank(drain="drawn")` and `Feed(flow=Variable())` do. On a real
    fluid the enthalpy is kept, and the drop is by default that to the pressure which a block downstream holds.
    Otherwise tie `pressure_drop`, as to a tank's `pressure`. A reversed drop shuts the valve.
    `Orifice` flows both ways.
    """

    capacity = Parameter(
        1e-3, _InLine.inlet.flow, min=0, description="Flow when fully open at a drop of 1 bar", only_if=_has_no_rating
    )
    opening: Term = Parameter(1.0, "1", min=0, max=1, description="Stem position")
    pressure_drop = Parameter(
        1e5, "delta_Pa", description="Pressure before the valve less that after it", only_if=_discharges_freely
    )

    _rating = ""

    def __init__(self, *, characteristic: str = "linear", **values: Any) -> None:
        self._linear = one_of("characteristic", characteristic, ("linear", "equal-percentage")) == "linear"
        if not self._linear:
            self.rangeability = Parameter(50.0, "1", min=1, description="Greatest over least controllable flow")
        ratings = [name for name in ("kv", "cv") if name in values and name not in vars(self)]
        if len(ratings) > 1:
            raise ModelError("Give a Valve its kv or its cv, not both.")
        if ratings == ["kv"]:
            self.kv = Parameter(1.0, "m^3/h", min=0, description="Flow of water when fully open at a drop of 1 bar")
        if ratings == ["cv"]:
            self.cv = Parameter(1.0, "gpm", min=0, description="Flow of water when fully open at a drop of 1 psi")
        if ratings:
            self._rating = ratings[0]
            self.xt = Parameter(0.7, "1", min=0, max=1, description="Drop over inlet pressure at which air chokes")
        super().__init__(**values)

    def equations(self) -> Equations:
        inlet = self.inlet
        drop = self.pressure_drop if _discharges_freely(self) else inlet.pressure - self.outlet.back_pressure
        yield inlet.flow == self._flow(drop)
        if _discharges_freely(self):
            assume(inlet.pressure > drop, "The pressure_drop is more than the pressure before the valve.")
        yield from self._passed(inlet.pressure - drop if _discharges_freely(self) else self.outlet.back_pressure)

    def _flow(self, drop: Term) -> Term:
        capacity = self._rated_capacity(drop) if self._rating else self.capacity
        return self._characteristic() * capacity * root(maximum(drop / BAR, 0), LAMINAR)

    def _characteristic(self) -> Term:
        if self._linear:
            return self.opening
        return self.rangeability ** (maximum(self.opening, _SEAT) - 1) * minimum(self.opening / _SEAT, 1)

    def _rated_capacity(self, drop: Term) -> Term:
        inlet, fluid = self.inlet, self.inlet.fluid
        rating = self.kv.to("m^3/s") if self._rating == "kv" else self.cv.to("m^3/s") / constant(_PSI**0.5, "1")
        state = (inlet.temperature, inlet.composition, *((inlet.pressure, inlet.vapour_fraction) if fluid.real else ()))
        volume, mass = fluid.specific_volume(*state), fluid.specific_mass(inlet.composition)
        capacity = rating * sqrt(_WATER / (mass * volume))
        if not fluid.real:
            return capacity
        assume(
            (inlet.vapour_fraction > 0.98) | (self.outlet.vapour_fraction < 1e-3),
            "The liquid flashes in the valve, which would then pass less than this model says.",
        )
        heat_capacity = slope(fluid.enthalpy(*state), inlet.temperature)
        choked = self.xt / 1.4 * heat_capacity / (heat_capacity - inlet.pressure * volume / inlet.temperature)
        ratio = maximum(drop / inlet.pressure, 0)
        expansion = (1 - minimum(ratio, choked) / (3 * choked)) * sqrt(choked / maximum(ratio, choked))
        gas = clip(inlet.vapour_fraction / 0.02, 0, 1)  # a few per cent of vapour fill most of the volume
        return capacity * (1 + gas * (expansion - 1))


class ReliefValve(Valve):
    """A `Valve` that pops fully open at `set_pressure`, and shuts when the pressure has fallen by the `blowdown`.

    It moves at once, does not leak, and feels only the pressure before it, as a balanced valve does. Size it as a
    `Valve`; only with `kv` or `cv` does a gas choke. The block before it must leave the flow open, as a `GasVessel`
    does. A real fluid is discharged against the pressure that a block downstream holds, or else to the atmosphere.
    Any other has no pressure of its own: tie `pressure_drop` to the gauge pressure, such as a tank's `pressure`.
    """

    set_pressure = Parameter(1e6, "Pa", min=0, description='Absolute pressure at which it pops; or give "9 barg"')
    blowdown = Parameter(0.07, "1", min=0, max=1, description="Share of the gauge set pressure lost before it shuts")
    pressure_drop = Parameter(0.0, "delta_Pa", description="Gauge pressure before the valve", only_if=on_plain_fluid)
    opening = Variable(0.0, "1", min=0, max=1, description="1 while it is open, and 0 while it is shut")

    def __init__(self, **values: Any) -> None:
        if "characteristic" in values:
            raise ModelError("A ReliefValve is either shut or fully open, so it has no characteristic.")
        super().__init__(**values)

    def equations(self) -> Equations:
        air = constant(ATMOSPHERE, "Pa")
        if self.inlet.fluid.real:
            before, after = self.inlet.pressure, air if _discharges_freely(self) else self.outlet.back_pressure
        else:
            before, after = air + self.pressure_drop, air
        yield when(before > self.set_pressure).set(self.opening, 1)
        yield when(before < self.set_pressure - self.blowdown * abs(self.set_pressure - air)).set(self.opening, 0)
        yield self.inlet.flow == self._flow(before - after)
        yield from self._passed(after)


def _lifts_by_ratio(block: Any) -> bool:
    """no pressure is given, and no block downstream holds one"""
    return "pressure" not in vars(block) and _discharges_freely(block)


class Compressor(_InLine):
    """An adiabatic compressor of constant isentropic efficiency, for the vapour of a real fluid.

    It discharges at `pressure` or at `ratio` times that of its inlet, and by default at the pressure which a block
    downstream holds. It passes whatever arrives; with a `flow` it draws that, as from a `GasVessel`.
    For a machine's curve, tie `flow` to a `Table` of `outlet.pressure / inlet.pressure`.
    """

    efficiency = Parameter(0.75, "1", min=0, max=1, description="Isentropic over actual work")
    ratio = Parameter(2.0, "1", min=1, description="Discharge over suction pressure", only_if=_lifts_by_ratio)
    power = Variable(0.0, "W", description="Work on the gas")

    def __init__(self, **values: Any) -> None:
        if "pressure" in values:
            self.pressure = Parameter(0.0, "Pa", min=0, description="Absolute discharge pressure")
        if "flow" in values:
            self.flow = Parameter(0.0, self.inlet.flow, min=0, description="Flow drawn")
        super().__init__(**values)

    def equations(self) -> Equations:
        inlet, fluid = self.inlet, self.inlet.fluid
        require_real(self, fluid, "entropy and pressure")
        if "pressure" in vars(self):
            pressure = self.pressure
        else:
            pressure = self.ratio * inlet.pressure if _lifts_by_ratio(self) else self.outlet.back_pressure
        if "flow" in vars(self):
            yield inlet.flow == self.flow
        # Into a lower pressure the gas is only throttled.
        lifted = maximum(pressure, inlet.pressure)
        work = fluid.isentropic_work(inlet.temperature, inlet.composition, inlet.pressure, lifted) / self.efficiency
        assume(inlet.vapour_fraction > 0.99, "A Compressor takes only vapour, and liquid has reached it.")
        assume(pressure >= 0.99 * inlet.pressure, "The Compressor discharges below its suction, and only throttles.")
        yield self.power == inlet.flow * work
        yield from self._passed(pressure, work)
