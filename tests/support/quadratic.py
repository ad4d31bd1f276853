"""Seeded quadratic programs, and a way to put them through a Solve operation."""

import numpy as np

KINDS = ("plain", "equalities", "degenerate", "ill_conditioned", "badly_scaled", "semidefinite", "soft", "infeasible")


def problem(kind, seed, n, m):
    """The parts of a Solve by name. All kinds but "soft" and "infeasible" have a feasible point."""
    rng = np.random.default_rng([KINDS.index(kind), seed, n, m])
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    spectrum = 10.0 ** rng.uniform(-10 if kind == "ill_conditioned" else -2, 0, n)
    if kind == "semidefinite":
        spectrum[: rng.integers(1, n + 1)] = 0
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.uniform(0.3, 1))
    crowded = kind == "degenerate" or (kind == "soft" and seed % 2)
    if crowded:  # repeated rows, sums of rows, rows that repeat a bound, and empty rows
        for i in range(1, m):
            first, second = rows[rng.integers(i, size=2)]
            rows[i] = [rows[i], first, -2 * first, first + second, np.eye(n)[i % n], 0 * first][rng.integers(6)]
    inside = rng.normal(size=n) * (seed % 5 != 0)
    centre = np.r_[inside, rows @ inside]
    gaps = rng.uniform(0.01, 2, (2, n + m)) * (rng.random((2, n + m)) > (0.5 if crowded else 0))
    if kind != "semidefinite":
        gaps[rng.random((2, n + m)) < 0.25] = np.inf
    if kind == "equalities":
        gaps[:, rng.permutation(n + m)[: rng.integers(n + 1)]] = 0
    lower, upper, penalty = centre - gaps[0], centre + gaps[1], np.full(m, np.inf)
    if kind == "soft":
        soft = rng.random(m) < 0.8
        penalty[soft] = 10.0 ** rng.uniform(-2, 3, soft.sum())
        shift = np.r_[np.zeros(n), soft * rng.normal(size=m) * 3 * (rng.random(m) < 0.5)]
        lower, upper = lower + shift, upper + shift
    if kind == "infeasible":  # the last row asks for more than a positive sum of other limits allows
        weights = rng.random(n + m - 1) * (rng.random(n + m - 1) < 0.4)
        upper[:-1] = np.where(np.isinf(upper), centre + 1, upper)[:-1]
        rows[-1] = weights @ np.r_[np.eye(n), rows[:-1]]
        lower[-1], upper[-1] = weights @ upper[:-1] + 10.0 ** rng.uniform(-3, 1), np.inf
    hessian = basis * spectrum @ basis.T
    gradient = rng.normal(size=n) if kind != "ill_conditioned" else hessian @ rng.normal(size=n) * 5
    units = 10.0 ** rng.uniform(-5, 5, n + m) if kind == "badly_scaled" else np.ones(n + m)
    return {
        "hessian": (hessian + hessian.T) / 2 / units[:n] / units[:n, None],
        "gradient": gradient * 10.0 ** rng.uniform(-1, 1) / units[:n],
        "lower": (lower * units)[:n],
        "upper": (upper * units)[:n],
        "rows": rows * units[n:, None] / units[:n],
        "row_lower": (lower * units)[n:],
        "row_upper": (upper * units)[n:],
        "penalty": penalty,
    }


def cost(qp, x):
    soft = np.isfinite(qp["penalty"])
    values = qp["rows"] @ x
    violation = np.maximum(0, np.maximum(values - qp["row_upper"], qp["row_lower"] - values))
    return x @ qp["hessian"] @ x / 2 + qp["gradient"] @ x + qp["penalty"][soft] @ violation[soft]


def optimality_error(qp, x, multipliers):
    """The largest relative error in the Karush-Kuhn-Tucker conditions, which prove a convex problem solved."""
    n = len(x)
    diagonal = np.diag(qp["hessian"])
    unit = np.where(diagonal > 0, diagonal, 1) ** -0.5
    normals = np.r_[np.eye(n), qp["rows"]]
    lower, upper = np.r_[qp["lower"], qp["row_lower"]], np.r_[qp["upper"], qp["row_upper"]]
    cap, values = np.r_[np.full(n, np.inf), qp["penalty"]], normals @ x
    terms = abs(qp["hessian"]) @ abs(x) + abs(qp["gradient"]) + abs(multipliers) @ abs(normals)
    gradient = qp["hessian"] @ x + qp["gradient"] + multipliers @ normals
    reach = (abs(normals) @ unit + 1e-3 * ~normals.any(axis=1)) * (1 + abs(x / unit).max())
    above = np.where(multipliers >= cap * (1 - 1e-9), np.inf, np.where(multipliers < 0, lower, upper))
    below = np.where(multipliers <= -cap * (1 - 1e-9), -np.inf, np.where(multipliers > 0, upper, lower))
    return max(
        abs(gradient * unit).max() / (terms * unit).max(),
        (np.maximum(values - above, below - values) / reach).max(),
        (abs(multipliers) / cap - 1).max(),
    )
