from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pytest

from flowsheet import (
    Block,
    Flowsheet,
    Fluid,
    HydraulicPort,
    Inlet,
    ModelError,
    Outlet,
    Parameter,
    Variable,
    constant,
    der,
)
from flowsheet.language.flatten import flatten
from support.blocks import Divide, Join, Lump, Source, Vessel, Wall, block_of, signals

BRINE = Fluid(["salt", "sugar"], density="1.2 kg/L", heat_capacity="3.5 kJ/kg/K", latent_heat="2000 kJ/kg")


def plant_of(**blocks):
    plant = Flowsheet()
    for name, block in blocks.items():
        setattr(plant, name, block)
    return plant


def test_fluid_properties_are_si_per_basis():
    assert (BRINE.density, BRINE.heat_capacity, BRINE.latent_heat) == pytest.approx((1200, 4.2e6, 2.4e9))
    assert Fluid(basis="mass", density=500, heat_capacity="2 kJ/L/K").heat_capacity == pytest.approx(4000)


def recycle(order):
    blocks = {
        "feed": Source(fluid=BRINE, flow=2, composition={"salt": 5}, temperature=350),
        "join": Join(),
        "vessel": Vessel(),
        "divide": Divide(share=0.75),
    }
    plant = plant_of(**{name: blocks[name] for name in order})
    links = {"feed": "join", "join": "vessel", "vessel": "divide", "divide": "join"}
    for name in order:
        blocks[name] >> blocks[links[name]]
    return plant


@pytest.mark.parametrize("order", list(permutations(["feed", "join", "vessel", "divide"]))[::3])
def test_the_fluid_spreads_round_a_recycle_in_any_order(order):
    record = recycle(order).compile().simulate([0, 8], rtol=1e-10)
    approach = 1 - np.exp(-1)  # a quarter of the flow is fresh, so the 2 s of residence act as 8
    assert record["vessel.outlet.flow"][-1] == pytest.approx(8)
    assert record["vessel.composition[salt]"][-1] == pytest.approx(5 * approach)
    assert record["vessel.temperature"][-1] == pytest.approx(300 + 50 * approach)


@pytest.mark.parametrize(
    ("fluid", "units"),
    [
        (Fluid(), {"flow": "m^3/s"}),
        (Fluid(["A"], basis="mass"), {"flow": "kg/s", "composition[A]": "kg/kg"}),
        (Fluid(basis="mole", heat_capacity=75), {"flow": "mol/s", "temperature": "K"}),
    ],
)
def test_a_stream_carries_only_what_its_fluid_has(fluid, units):
    plant = plant_of(feed=Source(fluid=fluid), vessel=Vessel())
    plant.feed >> plant.vessel
    found = signals(plant).items()
    assert {name[13:]: one.unit for name, (_, one) in found if name.startswith("vessel.inlet.")} == units


def test_a_port_sees_the_stream_in_its_own_units():
    plant = plant_of(
        feed=Source(fluid=BRINE, flow=0.001, composition=[500, 0], temperature=283.15),
        meter=block_of(lambda b: [], inlet=Inlet(flow="L/min", composition="mol/L", temperature="degF")),
    )
    plant.feed >> plant.meter
    plant.power = plant.feed.outlet.flow * plant.meter.inlet.enthalpy
    point = plant.compile().steady_state()
    read = [point[f"meter.inlet.{name}"] for name in ("flow", "composition[salt]", "temperature")]
    assert read == pytest.approx([60, 0.5, 50])
    assert point["power"] == pytest.approx(1.2 * 3500 * 10)


def test_circuits_and_phases_keep_fluids_apart():
    class Boiler(Block):
        inlet = Inlet()
        vapour = Outlet(fluid=Fluid.vapour)
        coil = Inlet(circuit="coil")
        drain = Outlet(circuit="coil")

        def equations(self):
            seen.update({name: getattr(self, name).fluid for name in ("inlet", "vapour", "coil", "drain")})
            yield self.vapour.enthalpy == self.inlet.enthalpy

    seen, oil = {}, Fluid(basis="mass")
    plant = plant_of(feed=Source(fluid=BRINE), oil=Source(fluid=oil), boiler=Boiler())
    plant.feed >> plant.boiler
    plant.oil >> plant.boiler.coil
    equation = next(one for one in flatten(plant).equations if one.origin.block == "boiler")
    assert seen == {"inlet": BRINE, "vapour": BRINE.vapour(), "coil": oil, "drain": oil}
    assert "2.4e+09" in str(equation.left)
    assert "2.4e+09" not in str(equation.right)


def test_a_fluid_may_define_its_enthalpy():
    @dataclass(frozen=True)
    class Syrup(Fluid):
        def enthalpy(self, temperature, composition):
            return constant(4000, "J/kg/K") * (1 - composition["sugar"] / 2) * (temperature - 273.15)

    syrup = Syrup(["sugar"], basis="mass", heat_capacity=4000)
    plant = plant_of(
        water=Source(fluid=syrup, temperature=273.15),
        sugar=Source(fluid=syrup, composition=1, temperature=363.15),
        join=Join(),
    )
    plant.water >> plant.join
    plant.sugar >> plant.join
    assert plant.compile().steady_state()["join.outlet.temperature"] == pytest.approx(303.15)


def test_a_fluid_stated_at_an_inlet_reaches_the_outlet():
    block = block_of(lambda b: [], inlet=Inlet(fluid=BRINE, optional=True), outlet=Outlet())
    assert "outlet.composition[sugar]" in signals(block)


def test_a_source_with_no_fluid_takes_its_basis_from_its_unit():
    plant = plant_of(vessel=Vessel(), source=block_of(lambda b: [b.outlet.flow == 60], outlet=Outlet(flow="kg/min")))
    plant.source >> plant.vessel
    assert plant.compile().steady_state()["vessel.outlet.flow"] == pytest.approx(1)


def test_an_optional_inlet_may_stay_closed():
    def equations(b):
        yield b.y == b.extra.flow + (10 if b.extra.connected else 20)

    assert block_of(equations, extra=Inlet(optional=True), y=Variable()).compile().steady_state()["y"] == 20


def test_heat_ports_in_different_units_conserve_energy():
    plant = plant_of(hot=Lump(temperature=400), wall=Wall(), cold=Lump(capacity=1), joined=Lump(capacity=1))
    plant.hot >> plant.wall.left
    plant.connect(plant.wall.right, plant.cold.port, plant.joined.port)
    record = plant.compile().simulate([0, 1], rtol=1e-10)
    assert record["hot.temperature"][-1] == pytest.approx(350 + 50 * np.exp(-1))
    assert record["joined.temperature"][-1] == pytest.approx(350 - 50 * np.exp(-1))
    assert record["wall.left.flow"][0] == pytest.approx(0.1)


def test_hydraulic_flow_goes_either_way():
    class Column(Block):
        bottom = HydraulicPort(pressure="bar", flow="L/s")
        pressure = Variable(1, "bar")

        def equations(self):
            yield self.bottom.pressure == self.pressure
            yield 2 * der(self.pressure) == self.bottom.flow

    class Pipe(Block):
        a, b = HydraulicPort(), HydraulicPort()
        resistance = Parameter(1e8, "Pa*s/m^3")

        def equations(self):
            yield self.a.pressure - self.b.pressure == self.resistance * self.a.flow
            yield self.a.flow == -self.b.flow

    plant = plant_of(left=Column(), pipe=Pipe(), right=Column(pressure=3))
    plant.left >> plant.pipe.a
    plant.pipe.b >> plant.right
    record = plant.compile().simulate([0, 1], rtol=1e-10)
    assert record["pipe.a.flow"] == pytest.approx([-0.002, -0.002 * np.exp(-1)])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"species": "AB"}, "list of names"),
        ({"species": ["A", "A"]}, "repeats"),
        ({"basis": "molar"}, "'mole'"),
        ({"density": -1}, "positive"),
        ({"heat_capacity": "4 kJ/kg/K"}, r"Give Fluid\(density="),
    ],
)
def test_bad_fluids(options, text):
    with pytest.raises(ModelError, match=text):
        Fluid(**options)
