"""The virtual machine, the compiled backend and the exported C, each closing its own loop round one plant."""

import subprocess
from functools import partial

import numpy as np
import pytest

import estimators as e
import mpc
from flowsheet import export_c
from flowsheet.online.status import Status
from support import needs
from support.exported import SANITIZE, STRICT, run, tanks

DT, SAMPLES = 5.0, 30
QUICK = {"integrator": "radau3", "substeps": 1}
NOISE = {"sensors": {"lower": 0.1, "flow": 0.3}, "process_noise": {"upper": 0.03, "lower": 0.03}}
GOAL = {"track": {"lower": 1.0}, "moves": {"pump": 0.1}}
PLAN = {**GOAL, "horizon": 6, "limits": {"upper": (None, 10.5)}}
HELD = {**NOISE, **QUICK, "limits": {"upper": (None, 9.5)}}
FIT = {"sensors": NOISE["sensors"], "initial_std": {"upper": 1.0, "lower": 1.0}, **QUICK}
PID = partial(mpc.PID, pairs={"lower": "pump"}, gain=2.0, integral_time=60.0, derivative_time=3.0)

PAIRS = {
    "EKF, real-time iteration": (partial(e.EKF, **NOISE, gate=6), partial(mpc.NMPC, **PLAN, method="rti")),
    "constrained EKF, successive linear": (partial(e.ConstrainedEKF, **HELD), partial(mpc.SuccessiveLinearMPC, **PLAN)),
    "MHE, SQP": (partial(e.MHE, **HELD, horizon=4), partial(mpc.NMPC, **PLAN, **QUICK, rates={"pump": 0.5})),
    "real-time MHE, linear": (partial(e.MHE, **HELD, horizon=4, method="rti"), partial(mpc.LinearMPC, **PLAN)),
    "UKF, LQR": (partial(e.UKF, **NOISE, **QUICK), partial(mpc.LQR, **GOAL)),
    "Kalman filter, GLC": (
        partial(e.KalmanFilter, **NOISE),
        partial(mpc.GLC, response={"lower": 15.0}, moves=["pump"]),
    ),
    "stationary Kalman filter": (partial(e.KalmanFilter, **NOISE, stationary=True), PID),
    "continuous EKF": (partial(e.EKF, **NOISE, method="continuous"), PID),
    "continuous-discrete EKF": (partial(e.EKF, **NOISE, method="continuous-discrete"), PID),
    "modified EKF, late values": (partial(e.EKF, **NOISE, **QUICK, method="modified-discrete", max_delay=10), PID),
    "least squares": (partial(e.LeastSquaresFilter, **FIT, forgetting=0.9), PID),
    "limited memory": (partial(e.LeastSquaresFilter, **FIT, horizon=5), PID),
    "exponential filter": (partial(e.ExponentialFilter, sensors={"lower": 0.1}), PID),
}

DRIVER = r"""
#include <stdio.h>
#include "loop.h"

int main(void)
{
    static loop_instance t;
    double flow;
    loop_init(&t);
    while (scanf("%lf %lf %lf %lf", &t.estimator.measurements.lower, &flow, &t.estimator.inputs.leak,
                 &t.controller.setpoints.lower) == 4) {
        FLOW
        const int status = loop_step(&t);
        printf("%.17g %.17g %.17g %.17g %d\n", t.controller.move.pump, t.estimator.state.upper, t.estimator.state.lower,
               t.estimator.covariance[1][1], status);
        fflush(stdout);
    }
    return 0;
}
"""


def in_python(estimator, controller):
    move = None

    def step(lower, flow, leak, setpoint):
        nonlocal move
        statuses = [estimator.predict(move).status] if move else []
        readings = {name: value for name, value in (("lower", lower), ("flow", flow)) if name in estimator.sensors}
        estimate = estimator.correct(readings, inputs={"leak": leak})
        move = controller.step(estimate, {"lower": setpoint}, inputs={"leak": leak})
        status = max(Status[name.upper()] for name in (*statuses, estimate.status, move.status))
        return [move["pump"], estimate["upper"], estimate["lower"], estimate.covariance[1, 1], status]

    return step


def in_c(process):
    def step(*signals):
        print(*signals, file=process.stdin, flush=True)
        return [float(word) for word in process.stdout.readline().split()]

    return step


def closed_loop(step):
    noise, upper, lower, rows = np.random.default_rng(1).normal(size=(SAMPLES, 2)), 7.0, 8.5, []
    for k in range(SAMPLES):
        readings = np.array([lower, 3.1 * upper**0.5]) + [0.1, 0.3] * noise[k]
        readings[[k % 4 == 1 or k == 14, k % 3 == 2]] = np.nan
        readings[0], leak = np.inf if k == 9 else readings[0], 0.5 * (k >= 12)
        rows.append(step(*readings, leak, 14.0 if k < 18 else 4.0))
        for _ in range(10):
            flow = 3.1 * upper**0.5
            upper, lower = upper + (rows[-1][0] - flow) / 56, lower + (flow - 3.1 * lower**0.5 - leak) / 56
    return np.array(rows)


def cases():
    for number, pair in enumerate(PAIRS):
        for kind in ("ode", "dae"):
            yield pytest.param(pair, kind, marks=[pytest.mark.slow] if (number, kind) != (0, "ode") else [])


@needs("cc", "gcc", "clang", "nm")
@pytest.mark.parametrize(("pair", "kind"), list(cases()))
def test_three_ways_to_run_agree_and_the_export_is_clean(pair, kind, tmp_path):
    estimator, controller = (build(tanks(kind), DT, backend="vm") for build in PAIRS[pair])
    export_c(tmp_path, estimator=estimator, controller=controller, name="loop")
    expected = closed_loop(in_python(estimator, controller))
    assert Status.BAD_MEASUREMENT <= expected[9, -1] and expected[:, -1].max() <= Status.LIMIT_VIOLATED
    assert np.isin(expected[:, 0].round(9), [4, 14]).any(), "no limit was active"

    compiled = closed_loop(in_python(*(build(tanks(kind), DT, backend="c") for build in PAIRS[pair])))
    np.testing.assert_allclose(compiled, expected, rtol=0, atol=1e-8)

    flow = "t.estimator.measurements.flow = flow;" * ("flow" in estimator.sensors)
    (tmp_path / "driver.c").write_text(DRIVER.replace("FLOW", flow))
    run("clang", *STRICT, "-fsyntax-only", "loop.c", "check.c", "example.c", cwd=tmp_path)
    run("gcc", *STRICT, *SANITIZE, "-c", "loop.c", cwd=tmp_path)
    for program in ("driver", "check"):
        run("gcc", *STRICT, *SANITIZE, "-DTOLERANCE=1e-8", f"{program}.c", "loop.o", "-lm", "-o", program, cwd=tmp_path)
    assert "passed" in run("./check", cwd=tmp_path)
    with subprocess.Popen(tmp_path / "driver", stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        exported = closed_loop(in_c(process))
    assert process.returncode == 0
    np.testing.assert_allclose(exported, expected, rtol=0, atol=1e-8)
