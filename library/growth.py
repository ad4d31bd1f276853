"""The kinetics of a fermenter."""

from typing import Any

from flowsheet import Block, ModelError, Parameter, maximum
from library.checks import one_of
from library.laws import Term
from library.reactions import Reaction
from library.vessel import Vessel

_STARVED = 1e-3  # of `saturation`: the substrate at which upkeep and production fall to half


class Growth(Reaction):
    """Cells that grow on a substrate and may make a product, in g/L. It goes among any reactor's `reactions`.

        μ = max_rate · S / (saturation + S + S² / inhibition) · (1 − P / product_limit)
        X' = (μ − death_rate) X,    P' = (product_per_growth · μ + product_rate) X
        S' = −μ X / biomass_yield − P' / product_yield − maintenance · X

    This is Monod's law with the terms of Haldane, Luedeking and Piret, and Pirt, each only if it is given. Upkeep and
    production stop when the substrate runs out. `biomass`, `substrate` and `product` name species of the fluid. Cells
    have no molar mass, so count the fluid by mass and give it a density; values may still be given and shown in g/L.
    """

    inhibition: Term
    product_limit: Term
    product_yield: Term
    max_rate = Parameter(None, "1/s", min=0, description="Greatest specific growth rate")
    saturation = Parameter(None, "g/L", min=0, description="Substrate at half that rate")
    biomass_yield = Parameter(None, "1", min=0, description="Cells grown on a mass of substrate")

    def __init__(self, *, biomass: str = "X", substrate: str = "S", product: str | None = None, **values: Any) -> None:
        self._species = [biomass, substrate, *([product] if product else [])]
        self._equation, self._reactants, self._products = f"{substrate} -> {biomass}", {}, {}
        optional = {
            "inhibition": ("g/L", "Substrate that halves the growth, beyond saturation"),
            "death_rate": ("1/s", "Specific rate of decay"),
            "maintenance": ("1/s", "Substrate that a mass of cells takes for its upkeep"),
            "product_limit": ("g/L", "Product that stops the growth"),
            "product_per_growth": ("1", "Product made with a mass of cells"),
            "product_rate": ("1/s", "Product that a mass of cells makes, growing or not"),
            "product_yield": ("1", "Product made from a mass of substrate"),
            "heat": ("J/kg", "Heat of growing a mass of cells; negative if exothermic"),
        }
        for name in (name for name in optional if name in values):
            if name.startswith("product") and not product:
                raise ModelError(f"Growth has {name!r} only with a product, as in product='P'.")
            unit, description = optional[name]
            setattr(self, name, Parameter(0.0, unit, min=None if name == "heat" else 0, description=description))
        Block.__init__(self, **values)

    def _made(self, reactor: Vessel, scale: Term) -> tuple[dict[str, Term], Term]:
        fluid, given = reactor.outlet.fluid, vars(self)
        names = [one_of("species of the Growth:", name, fluid.species) for name in self._species]
        cells, food, *product = reactor._concentrations("kg", names)
        cells = scale * cells
        crowding = food**2 / self.inhibition if "inhibition" in given else 0
        rate = self.max_rate * food / (self.saturation + abs(food) + crowding)
        if "product_limit" in given:
            rate = rate * maximum(1 - product[0] / self.product_limit, 0)
        fed = food / (_STARVED * self.saturation + abs(food))
        made = (given.get("product_per_growth", 0) * rate + given.get("product_rate", 0) * fed) * cells
        eaten = (rate / self.biomass_yield + given.get("maintenance", 0) * fed) * cells
        if "product_yield" in given:
            eaten = eaten + made / self.product_yield
        changes = [(rate - given.get("death_rate", 0)) * cells, -eaten, made]
        masses = fluid.species_amounts("kg", names)
        by_name = {name: change / masses[name] for name, change in zip(names, changes, strict=False)}
        return by_name, -self.heat * rate * cells if "heat" in given else None
