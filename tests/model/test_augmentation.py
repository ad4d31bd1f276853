import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from flowsheet import Block, Disturbance, Model, ModelError, SolverError, Variable, der
from flowsheet.model.model import system_of
from support.small_models import Blend, Cubic, Lag, Savings, Surge, TwoTanks


@pytest.fixture(scope="module")
def tanks():
    return TwoTanks().compile()


def test_unknowns_keep_their_names_and_bounds_and_the_dynamics(tanks):
    model = pickle.loads(pickle.dumps(tanks.augment(["k", "pump"])))
    assert (model.states, model.inputs, model.parameters) == (("upper", "lower", "k", "pump"), (), ("area",))
    system = system_of(model)
    assert (system.states[-1].min, system.states[-1].max) == (0, 30)
    assert set(system.default_initial_std) == set(system.default_process_noise) == {"k", "pump"}
    expected = tanks.simulate([0, 40], inputs={"pump": 11}, parameters={"k": 2})
    assert_allclose(model.simulate([0, 40], initial={"k": 2, "pump": 11})["outflow"], expected["outflow"], rtol=1e-6)
    assert model.steady_state()["lower"] == pytest.approx(9)
    assert tanks.states == ("upper", "lower")


def test_a_nan_is_still_traced_to_its_equation(tanks):
    with pytest.raises(SolverError, match=r"small_models\.py"):
        tanks.augment("k", disturbances={"leak": Disturbance(states="upper")}).simulate([0, 99], initial={"leak": -1})


@pytest.mark.parametrize("block", [Lag, Savings, Blend])
def test_a_sensor_drifts_per_unit_of_time_and_the_variable_does_not(block):
    plain = block().compile()
    name = {Lag: "y", Savings: "x", Blend: "c"}[block]
    model = plain.augment(drift=name)
    record = model.simulate([0, 2], initial={f"{name}.bias": 1.0, f"{name}.drift": 0.25})
    assert_allclose(record[system_of(model).sensed[name]] - record[name], [1, 1.5])
    assert_allclose(record[name], plain.simulate([0, 2])[name])
    assert not system_of(model).controlled


def test_the_bias_of_a_temperature_converts_as_a_difference():
    class Warm(Block):
        T = Variable(20.0, "degC")

        def equations(self):
            yield der(self.T) == 0

    record = Warm().compile().augment(drift="T").simulate([0, 60], initial={"T.bias": "1 K", "T.drift": "1 K/min"})
    assert_allclose(record["T.reading"], [21, 22])


def test_a_static_models_constants_become_its_states():
    model = Blend().compile().augment(["strength", "a"])
    linear = model.linearize(outputs="c")
    assert_allclose(linear.A, np.zeros((2, 2)))
    assert_allclose(linear.C, [[0.25, 0.3 * 3 / 16]])


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_disturbance_gives_lee_and_rickers_block_matrices(dt):
    rng = np.random.default_rng(1)
    A, B, C, Aw, Bw, Cw = (rng.normal(size=shape) for shape in [(2, 2), (2, 1), (1, 2), (2, 2), (2, 1), (3, 2)])
    disturbance = Disturbance(inputs="u", states="x[1]", outputs="y", A=Aw, B=Bw, C=Cw)
    model = Model.from_matrices(A, B, C, dt=dt).augment(disturbances={"w": disturbance})
    system = system_of(model)
    linear = model.linearize(outputs=[system.sensed["y[0]"], "y"])
    assert (linear.states[2:], linear.inputs) == (("w[0]", "w[1]"), ("u[0]", "w.noise"))
    assert_allclose(linear.A, np.block([[A, B @ Cw[:1] + [[0], [1]] * Cw[1]], [np.zeros((2, 2)), Aw]]))
    assert_allclose(linear.B, np.block([[B, np.zeros((2, 1))], [np.zeros((2, 1)), Bw]]))
    assert_allclose(linear.C, np.block([[C, Cw[2:]], [C, np.zeros((1, 2))]]))
    assert system.controlled == system.sensed
    assert system.default_process_noise == {"w[0]": 0, "w[1]": 0, "w.noise": 1}


@pytest.mark.parametrize("bias_first", [False, True])
def test_a_controller_sees_an_output_disturbance_and_not_a_bias(bias_first):
    steps = [{"disturbances": {"d": Disturbance(outputs="z")}}, {"bias": "z"}]
    model = Cubic().compile().augment(**steps[bias_first]).augment(**steps[not bias_first])
    record, system = model.simulate([0], initial={"d": 10, "z.bias": 100}), system_of(model)
    assert (record[system.controlled["z"]][0], record[system.sensed["z"]][0]) == pytest.approx((11, 111))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unknown": "upper"}, "'upper' is a state"),
        ({"unknown": {"k": 3}}, "list of names"),
        ({"bias": "lowr"}, "Did you mean 'lower'"),
        ({"disturbances": [Disturbance(inputs="pump")]}, "maps new names"),
        ({"disturbances": {"k": Disturbance(inputs="pump")}}, "'k' already"),
        ({"disturbances": {"d": Disturbance()}}, "acts on nothing"),
        ({"disturbances": {"d": Disturbance(states="pump")}}, "'pump' is an input"),
        ({"disturbances": {"d": Disturbance(inputs="pump", A=np.eye(2))}}, "Give it a C"),
        ({"disturbances": {"d": Disturbance(inputs="pump", B=np.eye(2))}}, "B of 'd' has shape"),
    ],
)
def test_mistakes_are_named(tanks, arguments, message):
    with pytest.raises(ModelError, match=message):
        tanks.augment(**arguments)


def test_the_report_names_what_cannot_be_told_apart(tanks):
    assert tanks.observability("lower").observable
    report = tanks.observability({"upper": 0.1})
    assert (report.hidden, report.detectable) == ((("lower",),), True)
    assert str(report) == "The sensors do not see 'lower'. An error there dies away by itself."
    report = tanks.augment(["k", "pump", "area"]).observability(["upper", "lower"], point=tanks.steady_state())
    assert report.undetectable == (("k", "pump"), ("area",))
    assert "cannot tell 'k', 'pump' apart. An error there stays" in str(report)
    assert tanks.augment(drift="lower").observability("lower").observable
    assert not Surge().compile().augment(drift="volume").observability("volume").detectable


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_hidden_part_is_found_in_a_stiff_plant(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(7, 7)) - 4 * np.eye(7)
    A[:5, 5:] = 0
    A[5:, 5:] = [[-1, 1], [0, 0.0 if seed % 2 else -2]]
    A *= 10.0 ** rng.uniform(-2, 2, size=(7, 1))
    C = np.hstack([rng.normal(size=(2, 5)), np.zeros((2, 2))])
    report = Model.from_matrices(A, C=C).observability("y")
    assert {name for group in report.hidden for name in group} == {"x[5]", "x[6]"}
    assert report.detectable == (seed % 2 == 0)


def test_a_long_chain_is_observable_from_its_end_and_twins_are_not():
    chain = np.diag(np.full(60, -2.0)) + np.eye(60, k=1) + np.eye(60, k=-1)
    assert Model.from_matrices(chain).observability("x[0]").observable
    report = Model.from_matrices(np.diag([1.0, 1.0, 0.5]), C=[1, 1, 1], dt=1).observability("y")
    assert report.undetectable == (("x[0]", "x[1]"),)


def test_offset_free_disturbs_the_measured_states_by_default(tanks):
    assert tanks.offset_free({"lower": 0.1}).states[2:] == ("lower.disturbance",)
    assert tanks.offset_free("outflow").states[2:] == ("lower.disturbance",)
    assert tanks.offset_free("lower", on="inputs").states[2:] == ("pump.disturbance",)
    assert system_of(tanks.offset_free("lower", on="outputs")).controlled == {"lower": "lower.disturbed"}
    assert tanks.offset_free(["lower", "outflow"]).observability(["lower", "outflow"]).observable
    assert tanks.augment("k").offset_free("lower").states[2:] == ("k",)


def test_the_headbox_gets_the_two_disturbances_that_lee_and_ricker_add():
    A = [[-1.93, 0, 0, 0], [0.394, -0.426, 0, 0], [0, 0, -0.63, 0], [0.82, -0.784, 0.413, -0.426]]
    model = Model.from_matrices(A, [0, 0, 0.406, 0], states=["H1", "H2", "N1", "N2"], inputs="Nw")
    assert model.augment("Nw").offset_free(["H2", "N1", "N2"]).states[5:] == ("H2.disturbance", "N2.disturbance")


def test_offset_free_says_why_it_cannot(tanks):
    surge = Surge().compile()
    assert surge.offset_free(["volume", "c"]).observability(["volume", "c"]).observable
    with pytest.raises(ModelError, match="integrates"):
        surge.offset_free("volume", on="outputs")
    with pytest.raises(ModelError, match=r"not detectable.*'volume'"):
        surge.offset_free("c", point={"c": 1})
    with pytest.raises(ModelError, match="only 1 on inputs"):
        tanks.offset_free(["upper", "lower"], on="inputs")


@pytest.mark.parametrize("seed", range(20))
def test_any_detectable_plant_stays_detectable(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, 5))
    A[:, : seed % 3] = 0
    dt = 1.0 if seed % 2 else None
    model = Model.from_matrices(A + np.eye(5) * bool(dt), rng.normal(size=(5, 2)), rng.normal(size=(3, 5)), dt=dt)
    linear = model.offset_free("y")
    found = linear.linearize(outputs=[system_of(linear).sensed.get(name, name) for name in ("y[0]", "y[1]", "y[2]")])
    assert len(found.states) == 8
    assert np.linalg.matrix_rank(np.vstack([found.A - np.eye(8) * bool(dt), found.C])) == 8


@pytest.mark.parametrize("on", ["auto", "inputs", "outputs"])
@pytest.mark.parametrize("dt", [1.0, 5.0, 20.0])
def test_the_default_noise_finds_a_disturbance_about_as_fast_as_the_plant_moves(tanks, on, dt):
    model = tanks.offset_free("lower", on=on)
    system = system_of(model)
    linear = model.linearize(outputs=system.sensed.get("lower", "lower")).discretize(dt)
    Q, R = np.diag([0.03, 0.03, *system.default_process_noise.values()]) ** 2, 0.1**2
    P = solve_discrete_are(linear.A.T, linear.C.T, Q, R)
    gain = linear.A @ P @ linear.C.T / (linear.C @ P @ linear.C.T + R)
    slowest = -dt / np.log(np.abs(np.linalg.eigvals(linear.A - gain @ linear.C)).max())
    assert slowest < 1.5 / np.abs(tanks.linearize().poles).min()
