"""do-mpc's controller and moving-horizon estimator, at their default discretisation."""

import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np

from benchmarks.peers.with_casadi import QUIET
from benchmarks.problems import Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it names each of its optional parts that is absent
    import do_mpc


def controller(problem: Problem) -> Callable[..., np.ndarray]:
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(problem.states), 1))
    u = ca.vertcat(*(model.set_variable("_u", name) for name in problem.moves))
    target = model.set_variable("_tvp", "r", (len(problem.track), 1))
    model.set_rhs("x", problem.equations(x, u))
    model.set_expression("cost", ca.dot(ca.DM(list(problem.track.values())), (x[problem.tracked] - target) ** 2))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=problem.horizon, t_step=problem.dt, nlpsol_opts=QUIET, use_terminal_bounds=True)
    mpc.set_objective(lterm=model.aux["cost"], mterm=model.aux["cost"])
    mpc.set_rterm(**problem.moves)
    for name in problem.moves:
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = problem.limits[name]
    mpc.bounds["upper", "_x", "x"] = problem.bounds(problem.states)[1]
    preview = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: preview)
    mpc.setup()
    mpc.x0, mpc.u0 = problem.start, np.array(problem.first_inputs)
    mpc.set_initial_guess()

    def step(x: np.ndarray, _: np.ndarray, r: np.ndarray) -> np.ndarray:
        preview.master = ca.DM(np.tile(r, problem.horizon + 1))
        return mpc.make_step(x)

    return step


def moving_horizon(problem: Problem, window: int) -> Callable[..., np.ndarray]:
    noise, n = problem.estimation, len(problem.states)
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u", (len(problem.moves), 1))
    model.set_rhs("x", problem.equations(x, u), process_noise=True)
    model.set_meas("y", x[problem.tracked], meas_noise=True)
    model.set_meas("u_known", u, meas_noise=False)
    model.setup()

    mhe = do_mpc.estimator.MHE(model, [])
    mhe.set_param(n_horizon=window, t_step=problem.dt, meas_from_data=True, nlpsol_opts=QUIET)
    mhe.set_default_objective(
        P_x=10 * np.eye(n),
        P_v=np.eye(len(problem.track)) / noise.sensor**2,
        P_w=np.eye(n) * (problem.dt / noise.process) ** 2,
    )
    mhe.bounds["lower", "_x", "x"] = 0
    mhe.setup()
    mhe.x0, mhe.u0 = np.array(noise.first), np.array(problem.first_inputs)
    mhe.set_initial_guess()
    return lambda u, y: mhe.make_step(np.concatenate([y, u])[:, None]).ravel()
