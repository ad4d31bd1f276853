"""The equations of a column that follows every species.

Stage j holds M of liquid x. It takes liquid L from above, vapour V from below and its feeds F:

    M der(x) = Σ entering flow · (its composition − x) − V_j (y_j − x)
    y_j = y_(j−1) + efficiency · (y in equilibrium with x − y_(j−1))

On a real fluid the energy balance gives V_j. It stays an unknown of the solver, and so does y_j under an efficiency:
written out, each would depend on every stage below it.
"""

from typing import Any

from flowsheet import ModelError, assume, concatenate, der, guess, maximum, slope, supplied
from library.boiling import Flow, enrichment, heat_needed, overflow, saturated
from library.laws import TRICKLE, TYPICAL_FRACTION, Equations, Term, admit, equilibrium, fed

_LEAST = 1e-9  # of liquid, so that an empty drum still has a composition


class Trays:
    """Made within a `Column`'s equations(). Stages are numbered from 1."""

    def __init__(self, column: Any) -> None:
        self.column, self.fluid, self.top = column, column.inlet.fluid, column._stages
        self.inlets = column.inlets if len(column._feed_stages) > 1 else [column.inlet]
        self.x, self.y = column.composition, column.vapour
        self.V = dict(enumerate(column.vapour_flow, start=1))
        self.L = dict(enumerate(column.liquid_flow, start=2)) | {self.top: column.reflux}
        self.drawn = {stage: column.side_flow[str(stage)] for stage in column._draws}
        self.products = {1: column.bottoms, self.top: column.distillate, **(column.sides if self.drawn else {})}
        if self.fluid.real:
            pressures = {j: column.pressure + (self.top - j) * column.pressure_drop for j in self.x}
            self.phases = {j: self.fluid.flash(pressures[j], x, vapour_fraction=0) for j, x in self.x.items()}
            self.H = {j: self._vapour_enthalpy(j) for j in self.y}

    def equations(self) -> Equations:
        column = self.column
        yield self.V[1] == column.boilup
        yield column.raised == self.y[1]
        yield from self._total_balances()
        yield from self._equilibria()
        for j, x in self.x.items():
            yield self._holdup(j) * der(x) == enrichment(x, self._entering(j), self._rising(j))
            yield column.x[j - 1] == ((x * self.fluid.fraction_factors(x))[0] if self.fluid.species else 1)
        yield from self._energy_balances() if self.fluid.real else self._constant_overflow()
        self._start()

    def _has(self, option: str) -> bool:
        return option in self.column._given

    def _feeds(self, j: int) -> list[Any]:
        return [port for port, stage in zip(self.inlets, self.column._feed_stages, strict=True) if stage == j]

    def _entering(self, j: int) -> list[Any]:
        falling = []
        if j < self.top:
            falling = [
                Flow(self.L[j + 1], self.x[j + 1], self.phases[j + 1].liquid_enthalpy if self.fluid.real else None)
            ]
        return [*falling, *([self._rising(j - 1)] if j > 1 else []), *self._feeds(j)]

    def _rising(self, j: int) -> Flow | None:
        return Flow(self.V[j], self.y[j], self.H[j] if self.fluid.real else None) if j < self.top else None

    def _holdup(self, j: int) -> Term:
        column, end = self.column, {1: "sump", self.top: "drum"}.get(j)
        if end:
            return maximum(getattr(column, end), _LEAST) if self._has(end) else column.holdup
        return maximum(column.held[j - 2], _LEAST) if self._has("tray_time") else column.holdup

    def _total_balances(self) -> Equations:
        column, V, L, top = self.column, self.V, self.L, self.top
        gained = column.reflux  # by the stages from the top down to j, but for the vapour
        for j in reversed(range(2, top)):
            added = sum(port.flow for port in self._feeds(j)) - self.drawn.get(j, 0)
            gained = gained + added
            if self._has("tray_time"):
                held = column.held[j - 2]
                yield der(held) == L[j + 1] - L[j] + V[j - 1] - V[j] + added
                yield L[j] == maximum(held - column.holdup, 0) / column.tray_time
            else:
                yield L[j] == gained + V[j - 1] - V[top - 1]
        ends = {"sump": (column.bottoms, L[2] - V[1]), "drum": (column.distillate, V[top - 1] - column.reflux)}
        for name, (product, surplus) in ends.items():
            yield product.flow == (surplus - der(getattr(column, name)) if self._has(name) else surplus)
        yield [column.sides[stage].flow == flow for stage, flow in self.drawn.items()]
        flows = [column.liquid_flow, column.vapour_flow]
        if not self.fluid.real:
            flows += [column.bottoms.flow, column.distillate.flow]
        assume(concatenate(flows) >= -1e-7, "A flow in the column is negative. Check the reflux, boil-up and draws.")

    def _equilibria(self) -> Equations:
        volatility = None if self.fluid.real else self._volatilities()
        for j, y in self.y.items():
            ideal = self.phases[j].vapour if self.fluid.real else equilibrium(self.fluid, self.x[j], volatility)
            if j > 1 and self._has("efficiency"):
                yield y == self.y[j - 1] + self.column.efficiency * (ideal - self.y[j - 1])
                guess(y, ideal, nominal=self._typical(), iterate=True)
            else:
                yield y == ideal

    def _volatilities(self) -> Term:
        volatility, count = self.column.volatility, len(self.fluid.species)
        if volatility.labels:
            return volatility
        if count > 2:
            raise ModelError(
                f"A Column of {count} species needs their volatility, as in {{{self.fluid.species[0]!r}: 2.5, ...}}."
            )
        return concatenate([volatility, 1][:count])

    def _vapour_enthalpy(self, j: int) -> Term:
        phases = self.phases[j]
        if j == 1 or not self._has("efficiency"):
            return phases.vapour_enthalpy
        return self.fluid.enthalpy(phases.temperature, self.y[j], phases.pressure, 1.0)

    def _energy_balances(self) -> Equations:
        column = self.column
        duties = {1: column.reboiler_duty, self.top: -column.condenser_duty}
        for j, phases in self.phases.items():
            yield column.temperature[j - 1] == phases.temperature
            yield duties.get(j, 0) == heat_needed(phases, self.x[j], self._entering(j), self._rising(j))
        for j, product in self.products.items():
            yield from saturated(product, self.phases[j], self.x[j])
        guess(column.vapour_flow, column.boilup, iterate=True)
        supplied(heat=column.reboiler_duty - column.condenser_duty)
        admit(self.inlets, column.pressure)

    def _constant_overflow(self) -> Equations:
        for j in range(2, self.top):
            yield self.V[j] == self.column.boilup * overflow(self.fluid, self.y[1], self.y[j])
        temperature = self.inlets[0].temperature
        if self.fluid.thermal and len(self.inlets) > 1:
            capacities = [(port.flow + TRICKLE) * slope(port.enthalpy, port.temperature) for port in self.inlets]
            warmth = sum(one * port.temperature for one, port in zip(capacities, self.inlets, strict=True))
            temperature = warmth / sum(capacities)
        for j, product in self.products.items():
            yield product.composition == self.x[j]
            yield product.temperature == temperature

    def _typical(self) -> float | None:
        return TYPICAL_FRACTION if self.fluid.fractional else None

    def _start(self) -> None:
        """Every stage holds the feed, or what `x` says of the first species; a binary on a `Fluid` starts at 0.5."""
        column, fluid = self.column, self.fluid
        feed = fed(self.inlets, "composition")
        if fluid.species:
            factors = fluid.fraction_factors(feed)
            shares, is_binary = feed * factors, not fluid.real and len(fluid.species) <= 2
            firsts = guess(column.x, 0.5 if is_binary else shares[0])
            others = [1 if is_binary else share / maximum(1 - shares[0], 1e-12) for share in shares[1:]]
            for x, first in zip(self.x.values(), firsts, strict=True):
                start = concatenate([first, *((1 - first) * share for share in others)])
                guess(x, start / factors, nominal=self._typical())
        if self._has("tray_time"):
            fed_above = [sum(port.flow for k in range(j, self.top) for port in self._feeds(k)) for j in self.L]
            falling = concatenate([column.reflux + flow for flow in fed_above[:-1]])
            guess(column.held, column.holdup + column.tray_time * falling)
