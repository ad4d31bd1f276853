"""A filter whose guess for an algebraic loop has been led astray."""

import pytest

from estimators import EKF, MHE, UKF
from flowsheet import Block, Input, Variable, der, log


class Wedge(Block):
    """The loop's equation has a value only for z above `floor`."""

    floor = Input(0.0)
    x = Variable(1.0)
    z = Variable(10.0)

    def equations(self):
        yield der(self.x) == self.z - self.floor - self.x
        yield log(self.z - self.floor) + self.z - self.floor == 1


@pytest.mark.parametrize("kind", [EKF, UKF, MHE])
def test_the_first_guess_is_tried_again_when_the_last_one_fails(kind):
    estimator = kind(Wedge().compile(), 1.0, sensors={"x": 0.1}, initial={"z": 10})
    assert estimator.step({"floor": -5}, {"x": 1.0})["z"] == pytest.approx(-4)
    for _ in range(15):
        estimate = estimator.step({"floor": 0}, {"x": 1.0})
    assert estimate.status == "ok" and estimate["z"] == pytest.approx(1)
