import numpy as np
import pytest

from flowsheet import Fluid, Input, ModelError, Parameter, Variable
from library import Column, Condenser, Effect, Feed, Flash, Reboiler, RefluxCondenser, Stage
from support.equipment import chain, sheet

WATER = {"basis": "mass", "heat_capacity": 4000, "latent_heat": 2e6}
JUICE, STEAM = Fluid(["sugar"], **WATER), Fluid(phase="vapour", **WATER)


def single_effect(steam, **values):
    effect = Effect(conductance=1e5, temperature=Parameter(350), outflow=1.1, **values)
    plant = chain(feed=Feed(fluid=JUICE, flow=2, composition=[0.11], temperature=325), effect=effect)
    plant.steam, plant.condenser = steam, Condenser(subcooling="10 K")
    steam >> effect.steam
    effect.vapour >> plant.condenser
    return plant.compile()


@pytest.mark.parametrize("given", [{"flow": 1, "temperature": Variable()}, {"flow": Variable(), "temperature": 370}])
def test_effect_meets_its_hand_balance_from_steam_flow_or_temperature(given):
    point = single_effect(Feed(fluid=STEAM, **given), holdup=100).steady_state()
    # 2 MW from the steam: 0.2 MW warms the feed, and the rest boils 0.9 kg/s.
    assert (point["steam.flow"], point["steam.temperature"], point["effect.duty"]) == pytest.approx((1, 370, 2e6))
    assert point["effect.vapour.flow"] == pytest.approx(0.9)
    assert point["effect.composition[sugar]"] == pytest.approx(0.2)
    assert point["condenser.duty"] == pytest.approx(0.9 * (2e6 + 4000 * 10))


def test_first_of_two_effects_starts_at_its_temperature():
    first = Effect(conductance=1e5, outflow=1.5, holdup=100, temperature="87 degC")
    second = Effect(conductance=1e5, outflow=1, holdup=100, temperature=Parameter(350))
    plant = chain(feed=Feed(fluid=JUICE, flow=2, temperature=360.15), first=first, second=second)
    plant.steam = Feed(fluid=STEAM, flow=0.5, temperature=Variable())
    plant.steam >> first.steam
    first.vapour >> second.steam
    model = plant.compile()
    assert [name for name in model.states if "temperature" in name or "enthalpy" in name] == ["first.temperature"]
    # 1 MW in; the feed takes 8 kW/K, and the second effect 100 kW/K.
    settled = (1e6 + 8e3 * 360.15 + 1e5 * 350) / 1.08e5
    assert model.simulate([0, 100])["first.temperature"] == pytest.approx([360.15, settled])


def test_empty_effect_has_finite_derivatives():
    model = single_effect(Feed(fluid=STEAM, flow=0, temperature=Variable()), holdup=0)
    assert np.isfinite(model.linearize().A).all()


@pytest.mark.parametrize(
    ("fluid", "feed"),
    [
        (Fluid(["A"], basis="mole"), [0.5]),
        (Fluid(["A", "B"], basis="mass"), [0.5, 0.5]),
        (Fluid(["A", "B"]), [4000, 4000]),
    ],
)
def test_flash_meets_its_closed_form_on_any_basis(fluid, feed):
    drum = Flash(volatility={"A": 4}, vapour_fraction=0.5)
    point = chain(feed=Feed(fluid=fluid, flow=2, composition=feed), drum=drum).compile().steady_state()
    total = 2 * feed[0]
    assert point["drum.outlet.composition[A]"] == pytest.approx(total / 3)
    assert point["drum.vapour.composition[A]"] == pytest.approx(2 * total / 3)


def test_flash_duty_is_the_latent_heat():
    plant = chain(feed=Feed(fluid=JUICE, flow=2, temperature=360), drum=Flash(vapour_fraction=0.25))
    point = plant.compile().steady_state()
    assert (point["drum.duty"], point["drum.vapour.temperature"]) == pytest.approx((1e6, 360))


def test_flash_driven_by_its_duty():
    drum = Flash(duty=Input(1e6), vapour_fraction=Variable())
    point = chain(feed=Feed(fluid=JUICE, flow=2, temperature=360), drum=drum).compile().steady_state()
    assert point["drum.vapour_fraction"] == pytest.approx(0.25)


def tower(feed, volatility, reflux, boilup, trays=3):
    plant = sheet(
        feed=feed,
        reboiler=Reboiler(volatility=volatility, boilup=boilup, composition=0.3),
        trays=[Stage(volatility=volatility, composition=0.3) for _ in range(trays)],
        condenser=RefluxCondenser(reflux=reflux, composition=0.3),
    )
    plant.connect(plant.condenser, *plant.trays[::-1], plant.reboiler)
    for lower, upper in zip([plant.reboiler, *plant.trays], plant.trays, strict=False):
        lower.vapour >> upper.below
    plant.trays[-1].vapour >> plant.condenser
    feed >> plant.trays[0].feed
    return plant.compile()


def test_column_equals_its_stages_in_a_transient():
    binary = Fluid(["A", "B"], basis="mole")
    column = Column(stages=5, feed_stage=2, volatility=3, reflux=2, boilup=2.4, x=0.3)
    whole = chain(feed=Feed(fluid=binary, flow=1, composition=[0.4, 0.6]), column=column).compile().simulate([0, 3])
    parts = tower(Feed(fluid=Fluid(["A"], basis="mole"), flow=1, composition=[0.4]), 3, 2, 2.4).simulate([0, 3])
    names = ["reboiler", "trays[0]", "trays[1]", "trays[2]", "condenser"]
    assert whole["column.x"][1] == pytest.approx([parts[f"{name}.composition[A]"][1] for name in names], rel=1e-6)
    assert whole["column.distillate.flow"][1] == pytest.approx(parts["condenser.distillate.flow"][1])
    assert whole["column.bottoms.composition[B]"][1] == pytest.approx(1 - parts["reboiler.outlet.composition[A]"][1])


def test_stages_at_total_reflux_meet_fenskes_equation_for_three_species():
    run = tower(Feed(fluid=Fluid(["A", "B"], basis="mole")), [3, 1.5], 1, 1).simulate([0, 300])
    top, bottom = (run[f"{end}.composition"][1] for end in ("condenser", "reboiler"))
    assert top / (1 - top.sum()) / (bottom / (1 - bottom.sum())) == pytest.approx([3**4, 1.5**4], rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Column(stages=5, feed_stage=5), "between the reboiler"),
        (lambda: Column(stages=2), "at least 3"),
        (lambda: Column(stages=5.5, feed_stage=2), "whole number"),
        (lambda: chain(feed=Feed(fluid=Fluid(list("ABC"), basis="mole")), column=Column()).compile(), "3 species"),
        (lambda: single_effect(Feed(fluid=JUICE)), "heated by a vapour"),
    ],
)
def test_mistakes_name_their_remedy(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_a_column_by_volume_and_one_of_three_species_equal_the_binary():
    def profile(fluid, composition, **options):
        column = Column(stages=7, reflux=2, boilup=2.4, **{"volatility": 3, **options})
        return chain(feed=Feed(fluid=fluid, flow=1, composition=composition), column=column).compile()

    binary = profile(Fluid(["A"], basis="mole"), [0.4])
    by_volume = profile(Fluid(["A", "B"]), [4000, 6000])
    assert by_volume.simulate([0, 2])["column.x"] == pytest.approx(binary.simulate([0, 2])["column.x"], rel=1e-6)
    three = profile(Fluid(list("ABC"), basis="mole"), [0.4, 0.25, 0.35], volatility={"A": 3})
    assert three.steady_state()["column.x"] == pytest.approx(binary.steady_state()["column.x"])
