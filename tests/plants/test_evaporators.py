import numpy as np
import pytest

from library.plants import DoubleEffectEvaporator, ForcedCirculationEvaporator

# Hamilton, Seborg and Fisher (1973): the steady state, and the matrix logarithm of their discrete model (per minute).
STATES = {"W1": 20.8, "C1": 4.59, "H1": 441, "W2": 19.0, "C2": 10.11}
INPUTS = {"S": 0.91, "B1": 1.58, "B2": 0.72, "F": 2.26, "CF": 3.2, "HF": 365}
PUBLISHED = [
    [0, -0.0011, -0.1255, 0, 0, 0, -0.0766, 0, 0.1098, 0, 0],
    [0, -0.0755, 0.1255, 0, 0, 0, 0, 0, -0.0333, 0.0766, 0],
    [0, -0.0060, -0.7741, 0, 0, 0.2161, 0, 0, -0.0187, 0, 0.0912],
    [0, -0.0012, -0.1448, 0, 0.0001, 0, 0.0794, -0.0381, 0, 0, 0],
    [0, 0.0393, 0.1448, 0, -0.0380, 0, -0.0413, 0, 0, 0, 0],
]


@pytest.fixture(scope="module")
def model():
    return DoubleEffectEvaporator().compile()


def test_published_steady_state_is_reached_from_elsewhere(model):
    assert model.states == tuple(STATES)
    point = model.steady_state(inputs=INPUTS, initial={"C1": 3.0, "H1": 400, "C2": 15})
    for name in ("C1", "H1", "C2"):  # the holdups integrate, so any value of theirs is steady
        assert point[name] == pytest.approx(STATES[name], rel=0.007)
    assert {name: model.values[name] for name in STATES} == pytest.approx(STATES, rel=0.007)


def test_linearisation_entry_by_entry(model):
    point = model.steady_state()
    linear, names = model.linearize(point), [*STATES, *INPUTS]
    scale = np.array([point[name] for name in names])
    ours = np.hstack([linear.A, linear.B]) * scale / scale[:5, None]
    differing = {
        (row, column): ours[i, j] - PUBLISHED[i][j]
        for i, row in enumerate(STATES)
        for j, column in enumerate(names)
        if ours[i, j] != pytest.approx(PUBLISHED[i][j], rel=0.03, abs=1e-9)
    }
    # Four entries hang on how much glycol lowers the heat capacity, which is not published. The fifth is the last
    # printed digit.
    assert set(differing) == {("W1", "C1"), ("H1", "C1"), ("W2", "C1"), ("C2", "C1"), ("W2", "C2")}
    assert max(map(abs, differing.values())) < 0.009


def test_mass_glycol_and_energy_are_conserved_after_a_step(model):
    t = np.linspace(0, 10, 1001)
    run = model.simulate(t, inputs={"F": 2.7, "S": 1.0, "CF": 4.0}, rtol=1e-10)

    def total(quantity):
        return np.trapezoid(quantity, t)

    vapour = 60 * run["effect2.vapour.flow"]
    mass = run["W1"] + run["W2"]
    assert mass[-1] - mass[0] == pytest.approx(total(2.7 - 0.72 - 60 * run["effect1.vapour.flow"] - vapour), rel=1e-5)
    glycol = run["W1"] * run["C1"] + run["W2"] * run["C2"]
    assert glycol[-1] - glycol[0] == pytest.approx(total(2.7 * 4.0 - 0.72 * run["C2"]), rel=1e-5)
    H2 = run["effect2.enthalpy"] / 1000
    energy = run["W2"] * H2
    gained = 0.06 * run["effect2.duty"] + 1.58 * run["H1"] - 0.72 * H2 - vapour * (2501 + 1.75 * 78.5) - run["loss2"]
    assert energy[-1] - energy[0] == pytest.approx(total(gained), rel=1e-4)


def test_newell_and_lee_operating_point():
    run = ForcedCirculationEvaporator().compile().simulate([0, 60])
    published = {"F4": 8.00, "F5": 8.00, "T2": 84.6, "Q100": 339.3, "Q200": 308.0, "X2": 25, "P2": 50.5, "L2": 1}
    for name, value in published.items():
        assert run[name] == pytest.approx(value, rel=1e-3), name


def test_newell_and_lee_pressure_rises_without_cooling_water():
    run = ForcedCirculationEvaporator(F200=0).compile().simulate([0, 0.01])
    assert run["Q200"][0] == 0
    assert (run["P2"][1] - 50.5) / 0.01 == pytest.approx(8 / 4, rel=1e-3)
