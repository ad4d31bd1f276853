"""Against the papers' figures and the peers' costs."""

import numpy as np
import pytest
import sympy

from benchmarks.problems import PROBLEMS
from flowsheet import Block, Input, Loop, Model, Parameter, Variable, der
from flowsheet_cli import load_case
from library.plants import Headbox
from mpc import GLC, LQR, SuccessiveLinearMPC


@pytest.mark.parametrize(
    ("method", "share"), [("sqp", 1e-3), ("rti", 2e-2), pytest.param("ipopt", 1e-3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["P2", *(pytest.param(name, marks=pytest.mark.slow) for name in ("P1", "P3"))])
def test_closed_loop_cost_is_the_peers(name, method, share):
    problem = PROBLEMS[name]
    run = problem.closed_loop(problem.nmpc(method).step)
    low, high = problem.bounds(problem.moves)
    assert run.cost == pytest.approx(problem.cost, rel=share)
    assert ((low <= run.inputs) & (run.inputs <= high)).all()
    assert (run.states <= problem.bounds(problem.states)[1] + 0.02).all()


def test_lqr_reproduces_hamiltons_equation_21():
    paper = load_case("hamilton1973").module
    weights, inputs = {"W1": 10, "C1": 1, "H1": 1, "W2": 10, "C2": 100}, ["S", "B1", "B2"]
    model = Model.from_matrices(paper.PHI, paper.GAMMA[:, :3], dt=64, states=list(weights), inputs=inputs)
    lqr = LQR(model, 64, track=weights, moves=dict.fromkeys(inputs, 0))
    np.testing.assert_allclose(-lqr.gain, paper.FEEDBACK_GAIN, atol=0.025)


def test_headbox_step_of_lee_and_ricker():
    model = Headbox().compile()
    weights = {"track": {"H2": 1, "N2": 1}, "moves": {"Gp": 0.2**2, "Gw": 0.2**2}}
    controller = SuccessiveLinearMPC(model, 0.25, horizon=5, control_horizon=3, **weights)
    record = Loop(model, controller=controller).run(duration=60, setpoints={"H2": -1.0, "N2": 0.0})
    assert record.time[np.argmax(record["H2"] <= -0.9)] == 1.75
    assert -record["H2"].min() - 1 == pytest.approx(0.077, abs=0.001)
    assert np.abs(record["N2"]).max() == pytest.approx(0.22, abs=0.005)
    np.testing.assert_allclose([record[name][-1] for name in model.states], [-1.0812, -1, 0.2484, 0], atol=1e-4)


class Wastewater(Block):
    """Equations 8 to 10 of Kittisupakorn et al. (2002). Volume, flow, rate constant and reagents are stand-ins."""

    time_unit = "min"
    V, Fin, k1, N1, N2 = Parameter(100.0), Parameter(50.0), Parameter(5e6), Parameter(1.0), Parameter(2.0)
    OHin, OHb, Ha, Niin = Parameter(1e-5), Parameter(0.1), Parameter(0.1), Parameter(8.5179e-5)
    Fb, Fa = Input(0.6), Input(0.5)
    OH1, OH2, Ni = Variable(1e-3), Variable(1e-7), Variable(8e-6)

    def equations(self):
        rate = self.k1 * self.Ni * self.OH1**2
        mixing = self.Fin * (self.OHin - self.OH1) + self.Fb * (self.OHb - self.OH1)
        yield der(self.OH1) == mixing / self.V - self.N2 * rate
        yield self.V * der(self.OH2) == (self.Fin + self.Fb) * (self.OH1 - self.OH2) - self.Fa * (self.OH2 + self.Ha)
        yield der(self.Ni) == (self.Fin * (self.Niin - self.Ni) - self.Fb * self.Ni) / self.V - self.N1 * rate


def test_glc_law_is_kittisupakorns_equations_12_and_13():
    model = Wastewater().compile()
    glc = GLC(model, 0.01, response={"OH1": [1, 0.8], "OH2": [1.5, 0.6]}, moves=["Fb", "Fa"], gain=0.479)
    V, Fin, k1, N2, OHin, OHb, Ha, OH1, OH2, Ni = sympy.symbols("V Fin k1 N2 OHin OHb Ha OH1 OH2 Ni", real=True)
    v1, b10, b11, v2, b20, b21 = sympy.symbols("OH1.v OH1.beta0 OH1.beta1 OH2.v OH2.beta0 OH2.beta1", real=True)
    Fb = V / (b11 * (OHb - OH1)) * (v1 - b10 * OH1 - b11 * (Fin * (OHin - OH1) / V - N2 * k1 * Ni * OH1**2))
    Fa = V / (b21 * (Ha + OH2)) * (b21 * (OH1 - OH2) * Fb / V - v2 + b20 * OH2 + b21 * Fin * (OH1 - OH2) / V)
    law = glc.law
    assert glc.relative_degrees == {"OH1": 1, "OH2": 1}
    assert sympy.cancel(law["Fb"] - Fb) == 0
    assert sympy.cancel(law["Fa"] - Fa) == 0
    assert sympy.cancel(glc.decoupling_matrix[1, 1] + (OH2 + Ha) / V) == 0
    assert str(law).startswith("Fb = ")
    assert r"\frac" in law._repr_latex_()

    state = {"OH1": 8e-4, "OH2": 3e-5, "Ni": 1e-5}
    move = glc.step(state, {"OH1": 1e-3, "OH2": 1e-7})
    numbers = {sympy.Symbol(name, real=True): value for name, value in (model.values | state).items()}
    numbers |= {b10: 1, b11: 0.8, b20: 1.5, b21: 0.6, v1: 1e-3 + 0.479 * 2e-4, v2: 1.5e-7 + 0.479 * (1e-7 - 3e-5)}
    assert dict(move) == pytest.approx({"Fb": float(Fb.subs(numbers)), "Fa": float(Fa.subs(numbers))}, rel=1e-10)
