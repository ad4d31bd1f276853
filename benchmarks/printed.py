"""The three benchmark plants as their sources print them, in plain CasADi: the true plants, and the peers' models."""

import casadi as ca


def van_de_vusse(x: ca.SX, u: ca.SX) -> ca.SX:
    """Klatt and Engell's reactor, in hours."""
    (cA, cB, T, Tk), (F, Qk) = ca.vertsplit(x), ca.vertsplit(u)
    k1, k3 = 1.287e12 * ca.exp(-9758.3 / (T + 273.15)), 9.043e9 * ca.exp(-8560 / (T + 273.15))
    capacity, exchange = 0.9342 * 3.01, 4032 * 0.215
    heat = 4.2 * k1 * cA - 11.0 * k1 * cB - 41.85 * k3 * cA**2
    return ca.vertcat(
        F * (5.1 - cA) - k1 * cA - k3 * cA**2,
        -F * cB + k1 * (cA - cB),
        F * (104.9 - T) - heat / capacity + exchange * (Tk - T) / (10.01 * capacity),
        (1000 * Qk + exchange * (T - Tk)) / 10,
    )


def quadruple_tank(h: ca.SX, v: ca.SX) -> ca.SX:
    """Johansson's tanks in their minimum-phase setting, in seconds."""
    out = ca.DM([0.071, 0.057, 0.071, 0.057]) * ca.sqrt(2 * 981 * ca.fmax(h, 1e-6))
    return ca.vertcat(
        (out[2] - out[0] + 0.7 * 3.33 * v[0]) / 28,
        (out[3] - out[1] + 0.6 * 3.35 * v[1]) / 32,
        (0.4 * 3.35 * v[1] - out[2]) / 28,
        (0.3 * 3.33 * v[0] - out[3]) / 32,
    )


def column(x: ca.SX, u: ca.SX) -> ca.SX:
    """Skogestad's column A, in minutes, with any number of stages and the feed in the middle."""
    (L, V), n = ca.vertsplit(u), x.numel()
    feed = (n - 1) // 2
    vapour = 1.5 * x / (1 + 0.5 * x)
    liquid = [L + 1 if stage <= feed else L for stage in range(n)]
    trays = [
        liquid[i + 1] * x[i + 1] - liquid[i] * x[i] + V * (vapour[i - 1] - vapour[i]) + 0.5 * (i == feed)
        for i in range(1, n - 1)
    ]
    reboiler = (L + 1) * x[1] - V * vapour[0] - (L + 1 - V) * x[0]
    return ca.vertcat(reboiler, *trays, V * (vapour[n - 2] - x[n - 1])) / 0.5
