import numpy as np
import pytest

from flowsheet import Flowsheet, Fluid, ModelError, Parameter, Variable, der
from library import BatchReactor, FedBatchReactor, Feed, Jacket, PHTank, Reaction, StirredReactor
from support.equipment import WATER_CP, chain, sheet

AB = Fluid(["A", "B"])
WARM_AB = Fluid(["A", "B"], heat_capacity=WATER_CP)


def batch(reaction, times, fluid=AB, start=1.0, **values):
    reactor = BatchReactor(fluid=fluid, reactions=[reaction], composition={"A": start}, **values)
    return reactor.compile().simulate(times, rtol=1e-10)


@pytest.mark.parametrize(
    ("reaction", "A", "B"),
    [
        (Reaction("A -> 2 B", k="30 /min"), np.exp(-0.5), 2 - 2 * np.exp(-0.5)),
        (Reaction("2A -> B", k="500 L/mol/s"), 1 / 2, 1 / 4),
        (Reaction("A + A ->", k=0.5), 1 / 2, 0),
        (Reaction("A -> B", k=1, activity=0.5), np.exp(-0.5), 1 - np.exp(-0.5)),
        (Reaction("A -> B", k=1, orders={"A": 0.5}), 1 / 4, 3 / 4),
        (Reaction("A -> B", k=0.25, orders={"A": 0}), 3 / 4, 1 / 4),
        (Reaction("A -> B", k=0.25, orders={"A": -1}), 0.5**0.5, 1 - 0.5**0.5),
        (Reaction("A <=> B", k=3, k_reverse=1), 0.25 + 0.75 * np.exp(-4), 0.75 - 0.75 * np.exp(-4)),
        (Reaction("A -> B", rate=lambda c, T: 0.5 * c["A"] ** 3), 0.5**0.5, 1 - 0.5**0.5),
    ],
)
def test_batch_kinetics_follow_their_closed_forms(reaction, A, B):
    assert batch(reaction, [0, 1])["composition"][1] == pytest.approx([A, B], abs=1e-7)


def test_fractional_order_runs_through_exhaustion():
    assert batch(Reaction("A -> B", k=1, orders={"A": 0.5}), [0, 5])["composition"][1] == pytest.approx(
        [0, 1], abs=1e-7
    )


def test_ions_keep_their_charges():
    reactor = BatchReactor(fluid=Fluid(["H+", "OH-"]), reactions=[Reaction("H+ + OH- ->", k=1)], composition=1)
    assert reactor.compile().simulate([0, 1])["composition[H+]"][1] == pytest.approx(0.5)


def test_arrhenius_from_either_reference():
    at_350 = np.exp(-50e3 / 8.314462618 * (1 / 350 - 1 / 300))
    for given in ({"k": 0.01, "reference_temperature": 300}, {"k": 0.01 * np.exp(50e3 / 8.314462618 / 300)}):
        run = batch(Reaction("A -> B", activation_energy="50 kJ/mol", **given), [0, 1], WARM_AB, temperature=350)
        assert run["composition[A]"][1] == pytest.approx(np.exp(-0.01 * at_350))


def test_equilibrium_shifts_by_van_t_hoff():
    energies = {"activation_energy": 40e3, "activation_energy_reverse": 60e3, "reference_temperature": 300}
    A, B = batch(Reaction("A <=> B", k=2, k_reverse=1, **energies), [0, 9], WARM_AB, temperature=320)["composition"][1]
    assert pytest.approx(2 * np.exp(20e3 / 8.314462618 * (1 / 320 - 1 / 300))) == B / A


def test_adiabatic_rise_is_proportional_to_conversion():
    reaction = Reaction("A -> B", k=0.1, activation_energy=60e3, reference_temperature=298.15, heat="-83.6 kJ/mol")
    run = batch(reaction, np.linspace(0, 20, 11), WARM_AB, start=2000)
    np.testing.assert_allclose(run["temperature"], 298.15 + 0.02 * run["composition[B]"], rtol=1e-8)
    assert run["temperature"][-1] == pytest.approx(338.15)


def test_catalyst_activity_can_be_a_state():
    class Ageing(Flowsheet):
        activity = Variable(1.0)
        reactor = BatchReactor(fluid=AB, reactions=[Reaction("A -> B", k=1, activity=activity)], composition={"A": 1})

        def equations(self):
            yield der(self.activity) == -self.activity

    assert Ageing().compile().simulate([0, 40])["reactor.composition[A]"][1] == pytest.approx(np.exp(-1), rel=1e-5)


def test_two_stirred_reactors_share_one_reaction():
    reactions = [Reaction("A -> B", k=0.3)]
    first, second = (StirredReactor(reactions=reactions, volume=volume) for volume in (1, 2))
    model = chain(feed=Feed(fluid=AB, flow=0.1, composition={"A": 28}), first=first, second=second).compile()
    assert [name for name in model.parameters if name.endswith(".k")] == ["first.reactions[0].k"]
    assert model.steady_state()["second.composition[A]"] == pytest.approx(28 / (1 + 3) / (1 + 6))


def test_a_users_rate_can_use_the_flowsheets_parameters():
    plant = sheet(saturation=Parameter(2.0, "mol/m^3"))
    monod = Reaction("A -> B", rate=lambda c, T: 3 * c["A"] / (plant.saturation + c["A"]))
    plant.feed, plant.reactor = Feed(fluid=AB, flow=1, composition={"A": 3.5}), StirredReactor(reactions=[monod])
    plant.feed >> plant.reactor
    assert plant.compile().steady_state()["reactor.composition[A]"] == pytest.approx(2)


def test_jacket_takes_the_heat_of_reaction():
    reactor = StirredReactor(reactions=[Reaction("A -> B", k=0.01, heat=-50e3)])
    plant = chain(feed=Feed(fluid=WARM_AB, flow=0.01, composition={"A": 2000}, temperature=300), reactor=reactor)
    plant.water = Feed(fluid=Fluid(basis="mass", heat_capacity=4180), flow=5, temperature=290)
    plant.jacket = Jacket(volume=0.2, conductance=2e4)
    plant.water >> plant.jacket
    reactor.heat >> plant.jacket.heat
    point = plant.compile().steady_state()
    T, coolant = point["reactor.temperature"], point["jacket.temperature"]
    assert 5 * 4180 * (coolant - 290) == pytest.approx(2e4 * (T - coolant))
    assert 0.01 * WATER_CP * (T - 300) + 2e4 * (T - coolant) == pytest.approx(50e3 * 0.01 * 1000)


@pytest.mark.parametrize("start", [0, 1])
def test_fed_batch_accumulates_what_has_not_reacted(start):
    reactor = FedBatchReactor(reactions=[Reaction("A -> B", k=0.5)], volume=start)
    run = chain(feed=Feed(fluid=AB, flow=0.1, composition={"A": 10}), reactor=reactor).compile().simulate([0, 4])
    assert run["reactor.volume"][1] == pytest.approx(start + 0.4)
    left = 2 * (1 - np.exp(-2))
    assert (start + 0.4) * run["reactor.composition"][1] == pytest.approx([left, 4 - left], rel=1e-5)


@pytest.mark.parametrize(("base", "pH"), [(-1, 0), (-1e-3, 3), (0, 7), (1.5e-7, 7 + np.log10(2)), (0.1, 13)])
def test_ph_on_both_sides_of_neutral(base, pH):
    feed = Feed(fluid=Fluid(["base"]), flow=1, composition=[f"{base} mol/L"])
    point = chain(feed=feed, tank=PHTank()).compile().steady_state()
    assert point["tank.pH"] == pytest.approx(pH, abs=1e-6)
    assert point["tank.hydroxide"] == pytest.approx(1e3 * 10 ** (pH - 14.0), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reaction("A = B", k=1), "Write it as '2 A -> B'"),
        (lambda: Reaction("A -> B -> C", k=1), "Write it as"),
        (lambda: Reaction("2 -> B", k=1), "Write a term as"),
        (lambda: Reaction("A -> B"), "needs its rate constant `k`"),
        (lambda: Reaction("A <=> B", k=1), "`k_reverse`"),
        (lambda: Reaction("2 A -> B", k="1 /s"), "different things"),
        (lambda: Reaction("A -> B", rate=0.1), "either `rate`"),
        (lambda: Reaction("A -> B", k=1, orders=[1]), "orders"),
        (lambda: StirredReactor(reactions="A -> B"), "must be a list"),
        (lambda: batch(Reaction("A -> b", k=1), [0, 1]), "Did you mean 'B'"),
        (lambda: batch(Reaction("A -> B", k=1, activation_energy=1e4), [0, 1]), "heat_capacity"),
        (lambda: batch(Reaction("A -> B", k=1, heat=1e4), [0, 1]), "heat_capacity"),
        (lambda: chain(feed=Feed(fluid=AB), tank=PHTank()).compile(), 'species "base"'),
    ],
)
def test_mistakes_name_their_remedy(make, message):
    with pytest.raises(ModelError, match=message):
        make()
