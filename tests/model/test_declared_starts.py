"""A start is honoured or reported, however it is given."""

import pytest

from estimators import EKF
from flowsheet import Block, Flowsheet, Fluid, Loop, Variable, der
from library import Feed, Flash, Mixture, PHTank, Tank


def fed(vessel, **feed):
    plant = Flowsheet()
    plant.feed, plant.vat = Feed(**feed), vessel
    plant.feed >> plant.vat
    return plant


class Half(Tank):
    volume = "500 L"


def assigned():
    plant = fed(Tank(area=2))
    plant.vat.volume = "500 L"
    return plant


def tied():
    plant = fed(Tank(area=2))
    plant.content = Variable(500, "L")
    plant.vat.volume = plant.content
    return plant


@pytest.mark.parametrize(
    "make",
    [
        lambda: fed(Tank(area=2, volume="500 L")),
        lambda: fed(Tank(area=2, volume=Variable(500, "L"))),
        lambda: fed(Tank(area=2, pressure=0.25 * 9806.65)),
        lambda: fed(Half(area=2)),
        assigned,
        tied,
    ],
)
def test_a_computed_variable_sets_its_state(make, caplog):
    assert make().compile().values["vat.level"] == pytest.approx(0.25, rel=1e-3)
    assert not caplog.text


def test_it_holds_with_other_parameters_until_its_state_is_given():
    model = fed(Tank(volume=0.5)).compile()
    assert model.simulate([0], parameters={"vat.area": 4})["vat.volume"][0] == pytest.approx(0.5)
    assert model.with_values({"vat.area": 4}).values["vat.level"] == pytest.approx(0.125)
    assert model.with_values({"vat.level": 2}).with_values({"vat.area": 4}).values["vat.level"] == 2


def test_a_ph():
    plant = fed(PHTank(pH=3), fluid=Fluid(["base"], heat_capacity=None))
    assert plant.compile().simulate([0])["vat.pH"][0] == pytest.approx(3)


class Own(Block):
    level, volume = Variable(), Variable(3.0)

    def equations(self):
        yield der(self.level) == 1
        yield self.volume == 2 * self.level


class Started(Own):
    level = Variable(1.0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fed(Tank(level=2, volume=0.5)), "'vat.volume' starts at 2, not 0.5: it follows from 'vat.level'"),
        (Own, "'volume' starts at 0, not 3"),
        (lambda: Started(volume=5), "'volume' starts at 2, not 5"),
        (
            lambda: fed(Flash(temperature=370), fluid=Mixture(["benzene", "toluene"]), composition=[0.5, 0.5], flow=1),
            "'vat.temperature' starts at 365",
        ),
    ],
)
def test_one_that_cannot_hold_is_reported_with_its_line(make, words, caplog):
    make().compile()
    assert words in caplog.text and f"in {__file__}:" in caplog.text


def test_a_guess_moves_nothing_and_says_nothing(caplog):
    assert Started().compile().values["level"] == 1
    plant = fed(Tank(level=1, discharge=Variable(0.5)))
    plant.vat.outlet.flow = 0.1 * plant.vat.level
    assert plant.compile().values["vat.level"] == 1 and not caplog.text


@pytest.mark.parametrize(
    "use",
    [
        lambda model, start: EKF(model, 1, sensors={"level": 0.1}, initial=start),
        lambda model, start: Loop(model, dt=1).run(2, initial=start),
        lambda model, start: model.with_values(start),
        lambda model, start: model.linearize(start),
    ],
)
def test_starts_that_disagree_are_reported_wherever_they_are_given(use, caplog):
    use(Started().compile(), {"level": 1, "volume": 5})
    assert "'volume' starts at 2, not 5" in caplog.text and __file__ in caplog.text
