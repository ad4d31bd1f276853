"""A fermenter's kinetics and a buffered tank, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from flowsheet import Fluid, Variable
from library import FedBatchReactor, Feed, Growth, PHTank, StirredReactor
from support.equipment import chain

BROTH = Fluid(["X", "S", "P"], basis="mass", density=1020)
MONOD = {"max_rate": "0.4 1/h", "saturation": "0.1 g/L", "biomass_yield": 0.5}


def chemostat(dilution):
    vessel = StirredReactor(volume="1 L", reactions=Growth(**MONOD), composition=Variable([0.1, 10, 0], "g/L"))
    return chain(feed=Feed(fluid=BROTH, flow=f"{dilution} L/h", composition={"S": "10 g/L"}), vessel=vessel).compile()


@pytest.mark.parametrize(
    ("dilution", "cells", "substrate"), [(0.2, 4.95, 0.1), (0.01, 4.998718, 1 / 390), (0.5, 0, 10)]
)
def test_a_chemostat_rests_where_its_cells_take_it_and_not_at_an_unstable_washout(dilution, cells, substrate):
    assert chemostat(dilution).steady_state()["vessel.composition"] == pytest.approx([cells, substrate, 0], abs=1e-6)


def test_only_a_sterile_start_stays_at_the_washout_and_is_told_that_it_is_unstable(caplog):
    model = chemostat(0.2)
    assert model.steady_state(initial={"vessel.composition[X]": 0.2})["vessel.composition[X]"] == pytest.approx(4.95)
    assert not caplog.text
    assert model.steady_state(initial={"vessel.composition[X]": 0})["vessel.composition[X]"] == 0
    assert "unstable" in caplog.text


def test_a_fed_batch_with_every_term_equals_its_equations():
    growth = Growth(
        product="P", inhibition="40 g/L", death_rate="0.01 1/h", maintenance="0.02 1/h", product_limit="60 g/L",
        product_per_growth=0.8, product_rate="0.05 1/h", product_yield=0.9, **MONOD,
    )  # fmt: skip
    vessel = FedBatchReactor(volume="2 L", reactions=growth, composition=Variable([0.5, 20, 0], "g/L"))
    plant = chain(feed=Feed(fluid=BROTH, flow="0.1 L/h", composition={"S": "300 g/L"}), vessel=vessel)

    def rates(t, values):
        (X, S, P), dilution = values, 0.1 / (2 + 0.1 * t)
        mu = 0.4 * S / (0.1 + S + S**2 / 40) * (1 - P / 60)
        made = (0.8 * mu + 0.05) * X
        return [
            (mu - 0.01 - dilution) * X,
            dilution * (300 - S) - 2 * mu * X - made / 0.9 - 0.02 * X,
            made - dilution * P,
        ]

    wanted = solve_ivp(rates, [0, 15], [0.5, 20, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert plant.compile().simulate([0, 15 * 3600])["vessel.composition"][1] == pytest.approx(wanted, rel=1e-4)


def pH_of(composition, **weak):
    feed = Feed(
        fluid=Fluid(list(composition)), flow=1, composition={name: f"{c} mol/L" for name, c in composition.items()}
    )
    return chain(feed=feed, tank=PHTank(**weak)).compile().steady_state()["tank.pH"]


def test_textbook_buffers():
    assert pH_of({"base": 0, "acetate": 0.1}, acids={"acetate": 4.76}) == pytest.approx(2.883, abs=1e-3)
    assert pH_of({"base": 0.05, "acetate": 0.1}, acids={"acetate": 4.76}) == pytest.approx(4.76, abs=1e-3)
    assert pH_of({"base": 0.1, "carbonate": 0.1}, acids={"carbonate": [6.35, 10.33]}) == pytest.approx(8.34, abs=5e-3)
    assert pH_of({"base": 0, "ammonia": 0.1}, bases={"ammonia": 9.25}) == pytest.approx(11.122, abs=1e-3)
    assert pH_of({"base": -0.05, "ammonia": 0.1}, bases={"ammonia": 9.25}) == pytest.approx(9.25, abs=1e-3)


def test_a_titration_of_phosphoric_acid_meets_its_charge_balance_with_exact_slopes():
    pKa = np.array([2.15, 7.2, 12.35])
    tank = PHTank(acids={"phosphate": list(pKa)}, composition={"base": -50, "phosphate": 100})
    model = chain(feed=Feed(fluid=Fluid(["base", "phosphate"]), flow=0.01, composition=[500, 100]), tank=tank).compile()

    def wanted(base):
        def charge(pH):
            forms = np.cumprod([1, *10 ** (pH - pKa)])
            return base / 1e3 + 10**-pH - 10 ** (pH - 14) - 0.1 * (forms @ np.arange(4)) / forms.sum()

        return brentq(charge, -1, 15, xtol=1e-13)

    run = model.simulate(np.linspace(0, 200, 101))
    assert run["tank.pH"] == pytest.approx(list(map(wanted, run["tank.composition[base]"])), abs=1e-9)
    slope = model.linearize({"tank.composition[base]": 200}, outputs="tank.pH").C[0, 0]
    assert slope == pytest.approx((wanted(200.001) - wanted(199.999)) / 0.002, rel=1e-5)
