"""Plants composed from blocks, against their equations as the literature prints them."""

import casadi as ca
import numpy as np
import pytest

from flowsheet.compiler.system import column_of
from flowsheet.model.model import system_of
from library import plants


def van_de_vusse(x, u):
    (cA, cB, T, Tk), (F, Qk) = x, u
    k1, k3 = 1.287e12 * ca.exp(-9758.3 / (T + 273.15)), 9.043e9 * ca.exp(-8560 / (T + 273.15))
    rc, kA = 0.9342 * 3.01, 4032 * 0.215
    return [
        F * (5.1 - cA) - k1 * cA - k3 * cA**2,
        -F * cB + k1 * (cA - cB),
        F * (104.9 - T) - (4.2 * k1 * cA - 11.0 * k1 * cB - 41.85 * k3 * cA**2) / rc + kA * (Tk - T) / (10.01 * rc),
        (1000 * Qk + kA * (T - Tk)) / 10,
    ]


def quadruple_tank(h, v):
    o = [a * ca.sqrt(2 * 981 * ca.fmax(level, 1e-6)) for a, level in zip((0.071, 0.057, 0.071, 0.057), h, strict=True)]
    return [
        (o[2] - o[0] + 0.7 * 3.33 * v[0]) / 28,
        (o[3] - o[1] + 0.6 * 3.35 * v[1]) / 32,
        (0.4 * 3.35 * v[1] - o[2]) / 28,
        (0.3 * 3.33 * v[0] - o[3]) / 32,
    ]


def column_a(x, u):
    L, V = u
    e = [1.5 * fraction / (1 + 0.5 * fraction) for fraction in x]
    liquid = [L + 1] * 21 + [L] * 20
    trays = [
        liquid[i + 1] * x[i + 1] - liquid[i] * x[i] + V * (e[i - 1] - e[i]) + (0.5 if i == 20 else 0)
        for i in range(1, 40)
    ]
    return [rate / 0.5 for rate in [(L + 1) * x[1] - V * e[0] - (L + 1 - V) * x[0], *trays, V * (e[39] - x[40])]]


def dimerisation(p, _):
    return [-2 * 0.16 * p[0] ** 2, 0.16 * p[0] ** 2]


def reversible(c, _):
    r1, r2 = 0.5 * c[0] - 0.05 * c[1] * c[2], 0.2 * c[1] ** 2 - 0.01 * c[2]
    return [-r1, r1 - 2 * r2, r1 + r2]


def headbox(x, u):
    A = ca.DM([[-1.93, 0, 0, 0], [0.394, -0.426, 0, 0], [0, 0, -0.63, 0], [0.82, -0.784, 0.413, -0.426]])
    B = ca.DM([[1.274, 1.274, 0, 0], [0, 0, 0, 0], [1.34, -0.65, 0.203, 0.406], [0, 0, 0, 0]])
    return (A @ ca.vcat(x) + B @ ca.vcat(u) + ca.vcat([0, 0, -0.327 * (u[0] + u[1]) * x[2], 0])).elements()


def sextuple_tank(x, u):
    h, (I3, I4), (F1, F2, x1, x2) = x[:6], x[6:], u
    rest = 7500 / 15**0.5
    R = [2200, 2200, rest - 150 * (15 - h[2] + I3), rest - 150 * (15 - h[3] + I4), 1600, 1600]
    q1, q2, q3, q4, q5, q6 = (valve * ca.sqrt(level) for valve, level in zip(R, h, strict=True))
    net = [q3 - q1, q4 - q2, q5 + (1 - x2) * F2 - q3, q6 + (1 - x1) * F1 - q4, x1 * F1 - q5, x2 * F2 - q6]
    areas = [np.pi * level * (D - level) for level, D in zip(h, (35, 35, 30, 30, 25, 25), strict=True)]
    return [flow / area for flow, area in zip(net, areas, strict=True)] + [(15 - h[2]) / 2, (15 - h[3]) / 2]


def wastewater(x, u):
    (b1, b2, Ni), (Fb, Fa, Fin) = x, u
    rate = 5e6 * Ni * ((b1 + ca.sqrt(b1**2 + 4e-14)) / 2) ** 2
    return [
        (Fin * (1e-5 - 1e-9 - b1) + Fb * (0.1 - b1)) / 100 - 2 * rate,
        ((Fin + Fb) * (b1 - b2) - Fa * (b2 + 0.1)) / 100,
        (Fin * (8.5179e-5 - Ni) - Fb * Ni) / 100 - rate,
    ]


def control_lab(x, u):
    def loss(hot, cold, coefficient, area):
        return area * (coefficient * (hot - cold) + 0.9 * 5.670374419e-8 * ((hot + 273.15) ** 4 - (cold + 273.15) ** 4))

    across = loss(x[0], x[1], 4.6, 2e-4)
    return [
        (0.0064 * u[0] - loss(x[0], 23.6, 5.1, 1e-3) - across) / 2,
        (0.0033 * u[1] - loss(x[1], 23.6, 5.1, 1e-3) + across) / 2,
        (x[0] - x[2]) / 17.5,
        (x[1] - x[3]) / 17.5,
    ]


PRINTED = {
    plants.VanDeVusse: (van_de_vusse, "cA cB T Tk", "F Qk"),
    plants.QuadrupleTank: (quadruple_tank, "h1 h2 h3 h4", "v1 v2"),
    plants.ColumnA: (column_a, " ".join(f"x[{stage}]" for stage in range(1, 42)), "L V"),
    plants.DimerisationReactor: (dimerisation, "pA pB", ""),
    plants.ReversibleReactor: (reversible, "cA cB cC", ""),
    plants.Headbox: (headbox, "H1 H2 N1 N2", "Gp Gw Np Nw"),
    plants.SextupleTank: (sextuple_tank, "h1 h2 h3 h4 h5 h6 I3 I4", "F1 F2 x1 x2"),
    plants.WastewaterPH: (wastewater, "base1 base2 Ni", "Fb Fa Fin"),
    plants.TemperatureControlLab: (control_lab, "Th1 Th2 T1 T2", "Q1 Q2"),
}


def both_forms(plant):
    """The compiled and the printed right-hand side, each a function of the states and inputs."""
    system = system_of(plant().compile())
    x, z, u, _, _ = system.symbols()
    compiled = system.dynamics(x, z, u, column_of(system.parameters), 0)[0]
    printed = ca.vcat(PRINTED[plant][0](x.elements(), u.elements()))
    return system, *(ca.Function("rhs", [x, u], [ca.cse(rhs)]) for rhs in (compiled, printed))


@pytest.mark.parametrize("plant", PRINTED)
def test_compiles_to_the_printed_ode(plant):
    system, compiled, printed = both_forms(plant)
    assert [state.name for state in system.states] == PRINTED[plant][1].split()
    assert [signal.name for signal in system.inputs] == PRINTED[plant][2].split()
    assert not system.algebraics
    random = np.random.default_rng(0)
    for _ in range(10):
        x, u = (
            column_of(signals) + column_of(signals, "nominal") * random.uniform(-0.3, 0.3, len(signals))
            for signals in (system.states, system.inputs)
        )
        np.testing.assert_allclose(compiled(x, u), printed(x, u), rtol=1e-9)


def operations(function):
    moves = (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST)
    return sum(function.instruction_id(k) not in moves for k in range(function.n_instructions()))


@pytest.mark.parametrize(
    ("plant", "ratio"), [(plants.VanDeVusse, 1.2), (plants.QuadrupleTank, 1.5), (plants.ColumnA, 1.05)]
)
def test_composition_adds_little_arithmetic(plant, ratio):
    _, compiled, printed = both_forms(plant)
    assert operations(compiled) <= ratio * operations(printed)
