"""acados with Gauss-Newton, full condensing and HPIPM. The last input is a state, so that moves can be weighted."""

import os
from collections.abc import Callable

import casadi as ca
import numpy as np
from acados_template import ACADOS_INFTY, AcadosOcp, AcadosOcpSolver

from benchmarks.peers.with_casadi import rk4
from benchmarks.problems import Problem


def controller(problem: Problem, method: str, folder: str) -> Callable[..., np.ndarray]:
    """`method` is "rti" or "sqp". The generated code goes into `folder`."""
    m, N = len(problem.moves), problem.horizon
    ocp = _statement(problem)
    ocp.model.name = f"{problem.name}_{method}"
    options = ocp.solver_options
    options.N_horizon, options.tf = N, N * problem.dt
    options.nlp_solver_type = {"rti": "SQP_RTI", "sqp": "SQP"}[method]
    options.qp_solver, options.hessian_approx = "FULL_CONDENSING_HPIPM", "GAUSS_NEWTON"
    options.cost_scaling = np.ones(N + 1)
    options.tol = 1e-4  # looser than its default, and the closed-loop cost is still within 0.1 %
    if problem.integrator == "rk4":
        options.integrator_type = "DISCRETE"
    else:
        options.integrator_type, options.collocation_type = "IRK", "GAUSS_RADAU_IIA"
        options.sim_method_num_stages, options.sim_method_jac_reuse = 2, 1
    ocp.code_gen_options.code_export_directory = folder
    ocp.code_gen_options.json_file = os.path.join(folder, "problem.json")
    solver = AcadosOcpSolver(ocp, verbose=False)
    solver.set_flat("x", np.tile([*problem.start, *problem.first_inputs], N + 1))
    solver.set_flat("u", np.tile(problem.first_inputs, N))
    target = np.full(len(problem.track), np.nan)

    def step(x: np.ndarray, u: np.ndarray, r: np.ndarray) -> np.ndarray:
        if (r != target).any():
            target[:] = r
            for node in range(N + 1):
                solver.cost_set(node, "yref", r if node == N else np.concatenate([r, np.zeros(m)]))
        start = np.concatenate([x, u])
        solver.set(0, "lbx", start)
        solver.set(0, "ubx", start)
        solver.solve()
        return solver.get(0, "u")

    return step


def _statement(problem: Problem) -> AcadosOcp:
    n, m, p, ocp = len(problem.states), len(problem.moves), len(problem.track), AcadosOcp()
    x, last, u = ca.SX.sym("x", n), ca.SX.sym("last", m), ca.SX.sym("u", m)
    model, cost, constraints = ocp.model, ocp.cost, ocp.constraints
    model.x, model.u = ca.vertcat(x, last), u
    if problem.integrator == "rk4":
        model.disc_dyn_expr = ca.vertcat(rk4(problem)(x, u), u)
    else:
        model.xdot, model.t = ca.SX.sym("rate", n + m), ca.SX.sym("t")
        # At the end of the interval, which is a Radau node, this says last = u.
        remember = (problem.dt - model.t) * model.xdot[n:] - (u - last)
        model.f_impl_expr = ca.vertcat(model.xdot[:n] - problem.equations(x, u), remember)

    states = np.eye(n + m)
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vx_e = np.vstack([states[problem.tracked], -states[n:]]), states[problem.tracked]
    cost.Vu = np.vstack([np.zeros((p, m)), np.eye(m)])
    cost.W = np.diag([*problem.track.values(), *problem.moves.values()])
    cost.W_e, cost.yref, cost.yref_e = cost.W[:p, :p], np.zeros(p + m), np.zeros(p)

    constraints.x0 = np.array([*problem.start, *problem.first_inputs])
    (constraints.lbu, constraints.ubu), constraints.idxbu = problem.bounds(problem.moves), np.arange(m)
    high = problem.bounds(problem.states)[1]
    if (limited := np.flatnonzero(np.isfinite(high))).size:
        constraints.idxbx = constraints.idxbx_e = limited
        constraints.ubx = constraints.ubx_e = high[limited]
        constraints.lbx = constraints.lbx_e = np.full(limited.size, -ACADOS_INFTY)
    return ocp
