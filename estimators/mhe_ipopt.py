"""The moving-horizon problem as a nonlinear program for IPOPT.

The noises are variables in units of their standard deviations, so a singular covariance needs no inverse.
"""

import casadi as ca
import numpy as np

from estimators.algebra import cholesky
from estimators.bounds import Bounds
from estimators.frame import Frame
from estimators.gaussian import factor_for_bounds, whitener
from estimators.window import Nodes, Solution, Window
from flowsheet.compiler.system import column_of
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import ITERATION_LIMIT, SOLVED
from flowsheet.program.slots import Symbol
from flowsheet.solvers.ipopt import NLP
from flowsheet.solvers.transcription import Horizon


def solve_with_ipopt(
    frame: Frame, bounds: Bounds, window: Window, outcome: Symbol, iterations: int, tolerance: float
) -> Solution:
    """The noises and the covariance come from the window's linearisation, before and after."""
    program, system, nodes, count, n = frame.program, frame.system, window.nodes, window.count, frame.n
    x_size, z_size = frame.nominal, column_of(system.algebraics, "nominal")
    # A column of variables: a node's x and z, and the noise that led to it.
    scale = np.tile(np.concatenate([x_size, z_size, np.ones(n)])[:, None], count)

    found = window.solve()
    noises, covariance = program.scratch("noises", found.noises), program.scratch("last_covariance", found.covariance)
    linearize = program.assign("linearize", {noises: found.noises, covariance: found.covariance})
    used = ca.fabs(nodes.readings) < np.inf
    roots = [factor_for_bounds(frame, window.covariance), *(cholesky(Q)[0] for Q in ca.horzsplit(noises, n))]
    data = [
        window.replaced(readings=ca.if_else(used, nodes.readings, 0)),
        window.mean,
        frame.parameters,
        ca.horzcat(*roots),
        ca.horzcat(*(whitener(frame.sensor_covariance, column) for column in ca.horzsplit(used))),
    ]
    horizon = _horizon(frame, bounds, window, scale, [part.shape for part in data])
    nlp = NLP(program, horizon, frame.stepping, iterations=iterations, tolerance=tolerance)

    point = ca.vertcat(frame.inside(nodes.state), nodes.algebraics)
    values = {nlp.guess: ca.vec(ca.vertcat(point, ca.MX.zeros(n, count)) / scale)}
    equalities = ca.MX.zeros(horizon.problem.numel_out(1) - count * len(bounds.computed))
    sides = ((nlp.lower, nlp.row_lower, bounds.lower, -np.inf), (nlp.upper, nlp.row_upper, bounds.upper, np.inf))
    for of_variables, of_rows, limit, free in sides:
        column = ca.vertcat(limit[:n] / x_size, np.full(len(scale) - n, free))
        computed = ca.vertsplit(limit / bounds.nominal, [0, n, bounds.size])[1]
        values |= {of_variables: ca.repmat(column, count), of_rows: ca.vertcat(equalities, ca.repmat(computed, count))}
    pose = program.pose("pose", values | {nlp.data: ca.veccat(*data)})

    solution = ca.reshape(nlp.solution, scale.shape) * scale
    failed = ca.logic_or(nlp.status > ITERATION_LIMIT, 1 - all_finite(solution))
    status = frame.flag(failed, Status.SOLVER_FAILED, (nlp.status != SOLVED) * int(Status.ITERATION_LIMIT))
    moved = window.replaced(state=bounds.clip(solution[:n, :]), algebraics=solution[n : n + z_size.size, :])
    take = program.assign("take", {window.matrix: moved, outcome: status})
    return Solution([linearize, pose, nlp.solve, take, linearize], covariance, nlp.inaccurate, {})


def _horizon(frame: Frame, bounds: Bounds, window: Window, scale: np.ndarray, shapes: list[tuple[int, int]]) -> Horizon:
    """Its rows are the equalities, and then the limited computed variables."""
    system, n, m = frame.system, frame.n, frame.m
    variables = ca.SX.sym("variables", *scale.shape)
    matrix, reached, p, roots, whiteners = data = [ca.SX.sym("data", *shape) for shape in shapes]
    sensors = system.reader([system.sensed.get(name, name) for name in frame.sensors.names])
    computed, k = system.reader(bounds.computed), len(system.algebraics)
    cost, equalities, limited, intervals = ca.SX(0), [], [], []
    ends = ca.SX.sym("ends", n, window.count - 1)
    for j in range(window.count):
        x, z, noise = ca.vertsplit(variables[:, j] * scale[:, j], [0, n, n + k, len(scale)])
        node: Nodes = window.split(matrix[:, j])
        point = (x, z, node.inputs, p, node.time)
        misfit = whiteners[:, j * m : (j + 1) * m] @ (node.readings - sensors(*point))
        cost += ca.sumsqr(noise) + ca.sumsqr(misfit)
        equalities += [
            (x - reached - roots[:, j * n : (j + 1) * n] @ noise) / frame.nominal,
            system.dynamics(*point)[1],
        ]
        limited.append(computed(*point) / bounds.nominal[n:])
        if j < window.count - 1:
            intervals.append((x, z, node.held, p, node.time, node.length, x))
            reached = ca.if_else(node.length > 0, ends[:, j], x)
    given = [ca.vec(variables), ca.veccat(*data)]
    return Horizon(
        ca.Function("intervals", given, [ca.horzcat(*part) for part in zip(*intervals, strict=True)]),
        ca.Function("horizon", [*given, ends], [cost / 2, ca.vertcat(*equalities, *limited)]),
    )
