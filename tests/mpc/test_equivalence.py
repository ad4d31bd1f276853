"""Different controllers and solvers agree where theory says that they must."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize

from benchmarks.problems import PROBLEMS, column_problem
from flowsheet import Block, Input, Model, Variable, der, exp, sqrt
from mpc import LQR, NMPC, LinearMPC, SuccessiveLinearMPC
from support import needs_compiler
from support.control import PREDICTIVE, Exothermic, advance, linear_plant, tank_controller, tanks

WEIGHTS = {"track": {"y": 2.0, "w": 1.0}, "moves": {"v": 0.3, "u": 0.1}}
START = {"a": 0.5, "b": -0.4, "c": 0.2}
FEATURES = {
    "plain": {"control_horizon": 3},
    "limits": {"limits": {"u": (-0.3, 0.6), "b": (None, 0.05), "w": (-0.4, 0.3)}, "rates": {"v": (-0.2, 0.5)}},
    "out of reach": {"blocks": [1, 2, 5], "limits": {"u": (-0.1, 0.1), "v": (-0.1, 0.1), "a": (None, 0.2)}},
    "zone": {"zones": {"w": (0.5, 0.7)}, "blocks": [2, 2, 4]},
    "economic": {
        "cost": lambda v: 0.3 * v["u"] + (v["b"] - v["c"]) ** 2,
        "terminal_cost": lambda v: 5 * (v["y"] - v["y.setpoint"]) ** 2,
        "terminal_constraint": lambda v: [v["c"] == 0.1, v["a"] + v["b"] <= 0.7],
    },
}


def moves_of(controller, model, steps=4):
    state, rows = START, []
    for k in range(steps):
        setpoints = {name: [1.0, 1.0, 0.5] if k == 0 else 0.8 for name in controller.tracked if k != 1}
        move = controller.step(state, setpoints, inputs={"d": [0.2, 0.4]})
        state = advance(model, state, {**move, "d": 0.2}, controller.dt)
        rows.append([*move.values(), *move.plan["a"]])
    return np.array(rows)


@pytest.mark.parametrize(("feature", "sample_time"), [*((name, None) for name in FEATURES), ("limits", 0.25)])
def test_on_a_linear_plant_all_predictive_controllers_give_the_same_moves(feature, sample_time):
    model, options = linear_plant(sample_time), {"horizon": 8, **WEIGHTS, **FEATURES[feature]}
    found = {kind: moves_of(build(model, 0.5, **options), model) for kind, build in PREDICTIVE.items()}
    found["stabilised"] = moves_of(NMPC(model, 0.5, stabilize=True, **options), model)
    for kind, moves in found.items():
        np.testing.assert_allclose(moves, found["sqp"], atol=1e-5 if kind == "ipopt" else 1e-8, err_msg=kind)


@pytest.mark.parametrize("kind", PREDICTIVE)
def test_unconstrained_with_a_long_horizon_they_equal_the_lqr(kind):
    model = linear_plant()
    controllers = [PREDICTIVE[kind](model, 0.5, horizon=50, **WEIGHTS), LQR(model, 0.5, **WEIGHTS)]
    state = START
    for _ in range(4):
        predicted, regulated = (c.step(state, {"y": 1.0, "w": -0.5}, inputs={"d": 0.3}) for c in controllers)
        assert dict(predicted) == pytest.approx(dict(regulated), abs=1e-6)
        state = advance(model, state, {**regulated, "d": 0.3}, 0.5)


def test_lqr_with_a_weight_on_the_input_is_the_textbook_one():
    A, B = np.array([[0.0, 1.0], [2.0, -0.1]]), np.array([[0.0], [1.0]])
    lqr = LQR(Model.from_matrices(A, B), 0.1, track={"x": [3.0, 1.0], "u": 0.5}, moves={"u": 0})
    F, G = np.hsplit(expm(0.1 * np.block([[A, B], [np.zeros((1, 3))]]))[:2], [2])
    P = solve_discrete_are(F, G, np.diag([3.0, 1.0]), 0.5)
    np.testing.assert_allclose(lqr.gain, np.linalg.solve(0.5 + G.T @ P @ G, G.T @ P @ F), rtol=1e-7)


def test_lqr_allows_more_inputs_than_outputs():
    model, options = linear_plant(), {"track": {"y": 1.0}, "moves": WEIGHTS["moves"]}
    regulated, predicted = (
        c.step(START, {"y": 1.0}) for c in (LQR(model, 0.5, **options), LinearMPC(model, 0.5, horizon=80, **options))
    )
    assert dict(regulated) == pytest.approx(dict(predicted), abs=1e-5)


@pytest.mark.slow
def test_the_plan_is_the_optimum_that_a_general_optimiser_finds_by_simulation():
    model, blocks, state = tanks(), [1, 2, 5], {"upper": 6.0, "lower": 11.0}
    targets, rain = np.array([12.0] * 4 + [10.0] * 5), [0.0, 1.0, 2.0]

    def cost(pumps):
        schedules = {
            "pump": dict(zip([0, 5, 15], pumps, strict=True)),
            "rain": dict(zip([0, 5, 10], rain, strict=True)),
        }
        lower = model.simulate(5.0 * np.arange(9), inputs=schedules, initial=state, rtol=1e-11)["lower"]
        return np.sum((lower - targets)[1:] ** 2) + 0.1 * np.sum(np.diff([9.0, *pumps]) ** 2)

    best = minimize(cost, [10.0] * 3, bounds=[(0, 13)] * 3, method="SLSQP", options={"eps": 1e-5, "ftol": 1e-12})
    controller = tank_controller("sqp", horizon=8, blocks=blocks, limits={"pump": (0, 13)})
    plan = controller.step(state, {"lower": targets}, inputs={"rain": rain}).plan
    np.testing.assert_allclose(plan["pump"][:-1], np.repeat(best.x, blocks), atol=1e-3)


def test_successive_linearisation_is_lee_and_rickers_equations_16_to_18():
    model, state, horizon, dt = tanks(), {"upper": 4.0, "lower": 14.0}, 6, 5.0
    free = model.simulate(dt * np.arange(horizon + 1), inputs={"pump": 9.0}, initial=state, rtol=1e-11)["lower"][1:]
    linear = model.linearize(state).discretize(dt)
    impulses = [(np.linalg.matrix_power(linear.A, k) @ linear.B)[1, 0] for k in range(horizon)]
    steps = np.cumsum(impulses)
    dynamic = np.column_stack([np.concatenate([np.zeros(k), steps[: horizon - k]]) for k in range(3)])
    changes = np.linalg.solve(dynamic.T @ dynamic + 0.1 * np.eye(3), dynamic.T @ (12.0 - free))
    controller = tank_controller("successive", horizon=horizon, control_horizon=3, tolerance=1e-10)
    plan = controller.step(state, {"lower": 12.0}).plan
    np.testing.assert_allclose(plan["pump"][:3], 9 + np.cumsum(changes), rtol=1e-8)


@pytest.mark.parametrize("qp", ["daqp", "qpoases"])
def test_every_qp_solver_gives_the_same_moves(qp, capfd):
    model, options = linear_plant(), {"horizon": 8, **WEIGHTS, **FEATURES["limits"]}
    own, other = (moves_of(NMPC(model, 0.5, qp=solver, **options), model) for solver in ("auto", qp))
    np.testing.assert_allclose(other, own, atol=1e-7)
    assert capfd.readouterr() == ("", "")


class StiffLoop(Block):
    """A fast valve, and an outflow that only an implicit equation gives."""

    u = Input(1.0, min=0, max=4)
    valve, level, flow = Variable(1.0), Variable(2.0), Variable(0.5)

    def equations(self):
        yield 1e-3 * der(self.valve) == self.u - self.valve
        yield der(self.level) == 0.5 * self.valve - self.flow
        yield self.flow + exp(self.flow) == self.level + 0.1 * self.u


def test_sqp_and_ipopt_agree_on_a_stiff_dae_with_a_limit_on_an_algebraic_variable():
    model = StiffLoop().compile()
    options = {"horizon": 8, "track": {"level": 1.0}, "moves": {"u": 0.1}, "limits": {"flow": (None, 0.75)}}
    state = {"valve": 1.0, "level": 2.0}
    sqp, ipopt = (NMPC(model, 0.5, method=m, **options).step(state, {"level": 3.5}) for m in ("sqp", "ipopt"))
    assert (sqp.status, ipopt.status) == ("ok", "ok")
    np.testing.assert_allclose(sqp.plan["u"], ipopt.plan["u"], atol=1e-4)
    assert sqp.plan["flow"].max() == pytest.approx(0.75, abs=1e-5)
    for build in (SuccessiveLinearMPC, LinearMPC):
        assert build(model, 0.5, **options).step(state, {"level": 3.5})["u"] == pytest.approx(sqp["u"], rel=0.1)


def test_an_unstable_plant_over_a_long_horizon_equals_the_lqr():
    model = Model.from_matrices([[0.0, 1.0], [9.0, 0.0]], [[0.0], [1.0]])  # it grows by 1e13 over the horizon
    weights, state = {"track": {"x[0]": 1.0}, "moves": {"u": 0.01}}, {"x": [0.3, -0.1]}
    exact = LQR(model, 0.1, **weights).step(state)["u[0]"]
    for kind in ("sqp", "rti", "linear"):
        assert PREDICTIVE[kind](model, 0.1, horizon=100, **weights).step(state)["u[0]"] == pytest.approx(
            exact, rel=1e-7
        )
    naive = LinearMPC(model, 0.1, horizon=100, stabilize=False, **weights).step(state)
    assert naive["u[0]"] != pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("method", ["sqp", "rti"])
@pytest.mark.parametrize(
    "start", [{"c": 0.5, "T": 352.0}, pytest.param({"c": 0.877, "T": 324.5}, marks=pytest.mark.slow)]
)
def test_nmpc_takes_a_reactor_to_its_unstable_point_and_holds_it(method, start):
    model = Exothermic().compile().with_values(start)
    options = {"track": {"T": 1.0}, "moves": {"coolant": 0.1}, "integrator": "rk4", "substeps": 4}
    controller, state = NMPC(model, 0.05, horizon=60, method=method, **options), start
    for _ in range(30):
        move = controller.step(state, {"T": 350.0})
        assert move.status == "ok"
        state = advance(model, state, move, 0.05)
    assert state["T"] == pytest.approx(350.0, abs=0.1)


def test_the_line_search_converges_where_full_steps_overshoot():
    class Saturating(Block):
        u, x, y = Input(3.0), Variable(3.0), Variable(1.0)

        def equations(self):
            yield der(self.x) == 5 * (self.u - self.x)
            yield self.y == self.x / (1 + self.x**2) ** 0.5

    model, options = Saturating().compile(), {"horizon": 5, "track": {"y": 1.0}, "moves": {"u": 1e-4}}
    sqp, ipopt, rti = (
        NMPC(model, 1.0, method=m, **options).step({"x": 3.0}, {"y": 0.0}) for m in ("sqp", "ipopt", "rti")
    )
    assert abs(rti["u"]) > 5
    assert sqp.status == "ok"
    np.testing.assert_allclose(sqp.plan["u"], ipopt.plan["u"], atol=1e-4)


def test_a_nonconvex_economic_cost_has_the_same_optimum_in_sqp_and_ipopt():
    options = {"track": None, "cost": lambda v: 0.05 * v["pump"] * v["upper"] - 6 * sqrt(v["lower"]), "horizon": 15}
    sqp, ipopt = (tank_controller(kind, **options).step({"upper": 9.0, "lower": 9.0}) for kind in ("sqp", "ipopt"))
    assert (sqp.status, ipopt.status) == ("ok", "ok")
    np.testing.assert_allclose(sqp.plan["pump"], ipopt.plan["pump"], atol=5e-3)
    assert np.ptp(sqp.plan["pump"]) > 1


def test_a_static_model_is_controlled_through_its_feedthrough():
    class Blend(Block):
        share, quality = Input(0.5, min=0, max=1), Variable(1.0)

        def equations(self):
            yield self.quality == 1 + 2 * self.share**2

    controller = NMPC(Blend().compile(), 1.0, horizon=1, track={"quality": 1.0}, moves={"share": 0.0})
    assert controller.step({}, {"quality": 2.28})["share"] == pytest.approx(0.8)


def test_preparation_and_feedback_apart_equal_the_real_time_iterations_step():
    whole, apart = tank_controller("rti"), tank_controller("rti")
    for controller in (whole, apart):
        controller.step({"upper": 9.0, "lower": 9.0}, {"lower": 12.0})
    apart._routines["prepare"]()
    apart._slots["state"][:] = 10.5, 9.3
    apart._routines["feedback"]()
    assert apart._slots["move"][0] == whole.step({"upper": 10.5, "lower": 9.3})["pump"]


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "feature"), [("sqp", "economic"), ("rti", "limits"), ("linear", "zone")])
def test_compiled_code_equals_the_virtual_machine_with_feedback_and_every_option(kind, feature):
    model, options = linear_plant(), {"horizon": 8, "stabilize": True, **WEIGHTS, **FEATURES[feature]}
    compiled, interpreted = (moves_of(PREDICTIVE[kind](model, 0.5, backend=b, **options), model) for b in ("c", "vm"))
    np.testing.assert_allclose(compiled, interpreted, atol=1e-8)


@pytest.mark.slow
def test_ten_times_the_horizon_changes_nothing_once_the_plan_has_settled():
    long, short = (replace(PROBLEMS["P2"], horizon=horizon) for horizon in (200, 100))
    first = [problem.closed_loop(problem.nmpc("sqp").step, steps=1).inputs for problem in (long, short)]
    np.testing.assert_allclose(*first, atol=1e-3)


@pytest.mark.slow
def test_the_plan_for_410_stages_is_what_the_column_does():
    column = column_problem(410)
    controller, state = column.nmpc("sqp"), dict(zip(column.states, column.start, strict=True))
    move = controller.step(state, {"x[1]": 0.02, "x[410]": 0.995})
    schedules = {name: dict(zip(move.plan.time, move.plan[name], strict=True)) for name in move}
    simulated = controller.model.simulate(move.plan.time, inputs=schedules, initial=state)
    assert move.status in ("ok", "saturated")
    np.testing.assert_allclose(move.plan["x"], simulated["x"], atol=2e-3)
