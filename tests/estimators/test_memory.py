"""Checkpoints, copies, backends and long runs."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

from estimators import EKF, MHE, UKF, ConstrainedEKF
from flowsheet import DataError, Model
from library.plants import ColumnA
from support import needs_compiler
from support.filters import ESTIMATORS, assert_same, on_tanks, tank_samples


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_checkpoint_carries_the_tuning_and_the_window_for_late_values(kind, tmp_path):
    running = on_tanks(kind, max_delay=20)
    resumed = copy.copy(running)
    running.tune(sensors={"lower": 0.15})
    for sample in tank_samples(6):
        running.step(*sample)
    running.save(tmp_path / "memory.json")
    resumed.restore(tmp_path / "memory.json")
    assert_same(resumed.estimate, running.estimate, 0)
    for each in (running, resumed):
        assert each.correct({"upper": 8.3}, time=22).status == "ok"
    assert_same(resumed.step({}, {"lower": 8.4}), running.step({}, {"lower": 8.4}), 0)


@pytest.mark.parametrize(
    ("kind", "options", "reason"),
    [
        ("discrete", {}, "algorithm"),
        ("mhe-sqp", {"horizon": 4}, "horizon"),
        ("mhe-sqp", {"sensors": {"lower": 0.1}}, "sensors"),
        ("mhe-sqp", {"max_delay": 10}, "max_delay"),
        ("mhe-sqp", {"limits": {"total": (0, 20)}}, "limited"),
    ],
)
def test_another_configurations_checkpoint_is_refused(kind, options, reason, tmp_path):
    on_tanks("mhe-sqp").save(tmp_path / "mhe.json")
    other = on_tanks(kind, **options)
    before = other.step({}, {"lower": 8.3})
    with pytest.raises(DataError, match=reason):
        other.restore(tmp_path / "mhe.json")
    assert_same(other.estimate, before, 0)


@pytest.mark.parametrize("kind", ["stationary", "least-squares", "mhe-sqp", "mhe-ipopt"])
def test_copies_are_independent(kind):
    original, samples = on_tanks(kind), tank_samples(2)
    original.step(*samples[0])
    copies = [copy.copy(original), copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = original.step(*samples[1])
    for each in copies:
        each.tune(sensors={"lower": 0.1})
        assert_same(each.step(*samples[1]), expected, 1e-14)


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_compiled_code_agrees_with_the_virtual_machine(kind):
    limits = {"limits": {"outflow": (None, 8.95)}} if kind.startswith(("mhe", "constrained")) else {}
    machine, compiled = (on_tanks(kind, backend=name, max_delay=20, gate=5, **limits) for name in ("vm", "c"))
    for k, (inputs, readings) in enumerate(tank_samples(12)):
        readings |= {4: {"lower": np.inf}, 7: {"upper": 30.0}}.get(k, {})
        for call, arguments in [("step", {"inputs": inputs, "dt": 3.0 + k}), ("correct", {"time": 7.0 * k - 3})]:
            first, second = (getattr(each, call)(measurements=readings, **arguments) for each in (machine, compiled))
            assert first.status == second.status
            assert_same(first, second, 1e-8)


@pytest.mark.parametrize(
    ("estimator", "steps"),
    [
        (EKF, 100_000),
        pytest.param(UKF, 100_000, marks=pytest.mark.slow),
        pytest.param(ConstrainedEKF, 100_000, marks=pytest.mark.slow),
        pytest.param(MHE, 10_000, marks=pytest.mark.slow),
    ],
)
def test_states_nine_orders_apart_and_a_very_precise_sensor_keep_a_valid_covariance_in_flat_memory(estimator, steps):
    size = np.array([1e-6, 1.0, 1e3])
    turn = np.array([[np.cos(0.1), np.sin(0.1), 0], [-np.sin(0.1), np.cos(0.1), 0], [0.1, 0, 0.9]])
    A, C = size[:, None] * turn / size, np.array([[1.0, 1.0, 1.0]]) / size
    noise = {"sensors": {"y": 1e-9}, "process_noise": {"x": [0, 0, 1e-7]}, "initial_std": {"x": list(size)}}
    model = Model.from_matrices(A, C=C, dt=1, outputs=["y"])
    built, random = estimator(model, 1, **noise), np.random.default_rng(0)
    x, squares = size * [0.5, -1, 0.7], []
    for k, (w, v) in enumerate(random.standard_normal((steps, 2))):
        if k == steps - 2000:
            tracemalloc.start()
        x = A @ x
        x[2] += 1e-7 * w
        estimate = built.step(None, {"y": C[0] @ x + 1e-9 * v})
        assert estimate.status == "ok"
        if k < 100 or k % 500 == 0:
            P = estimate.covariance
            std = np.sqrt(P.diagonal())
            assert np.array_equal(P, P.T) and np.linalg.eigvalsh(P / std / std[:, None]).min() > -1e-14
            squares.append(np.abs((list(estimate.values()) - x) / std).max())
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert max(squares) < 5 and grown < 20_000


@pytest.mark.slow
def test_a_column_of_410_stages_is_filtered():
    model = ColumnA(stages=410).compile()
    ends = [model.states[0], model.states[205]]
    estimator = EKF(model, 2.0, sensors=dict.fromkeys(ends, 1e-3), process_noise={}, integrator="radau3", substeps=1)
    # At rest, one step of the two-point Radau method is its stability function of the Jacobian.
    F, identity, P = 2.0 * model.linearize().A, np.eye(410), estimator.estimate.covariance
    A, C = np.linalg.solve(identity - 2 * F / 3 + F @ F / 6, identity + F / 3), identity[[0, 205]]
    P = A @ P @ A.T
    K = np.linalg.solve(C @ P @ C.T + 1e-6 * np.eye(2), C @ P).T
    estimate = estimator.step({}, {name: model.values[name] + 0.002 for name in ends})
    start = [model.values[name] for name in model.states]
    np.testing.assert_allclose(estimate["x"], start + K @ [0.002, 0.002], atol=1e-7)
    np.testing.assert_allclose(estimate.covariance, P - K @ C @ P, atol=1e-9)
