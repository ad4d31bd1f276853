"""The three control problems and the two estimation problems. docs/benchmarks.md describes them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from benchmarks import printed

STEPS = 100


@dataclass(frozen=True)
class Run:
    """A closed loop: row k holds the move of step k, the state that it led to, and the step's time in seconds."""

    states: np.ndarray
    inputs: np.ndarray
    seconds: np.ndarray
    cost: float


@dataclass(frozen=True)
class Estimation:
    """Standard deviations, and the first estimate. The sensors read the tracked states."""

    sensor: float
    process: float
    prior: float
    first: tuple[float, ...]
    rk4_substeps: int  # for the peers' discrete filters


@dataclass(frozen=True)
class Problem:
    name: str
    plant: Callable[[Any], Any]  # library.plants -> the block
    equations: Callable[[ca.SX, ca.SX], ca.SX]
    states: tuple[str, ...]
    guess: tuple[float, ...]
    first_inputs: tuple[float, ...]
    dt: float
    integrator: str
    track: dict[str, float]
    moves: dict[str, float]
    limits: dict[str, tuple[float | None, float]]
    targets: tuple[tuple[float, ...], ...]
    period: int  # steps between changes of set point
    cost: float  # what the peers' converged solvers reach
    estimation: Estimation | None = None
    horizon: int = 20

    def model(self) -> Any:
        """The library's plant, compiled."""
        from library import plants

        return self.plant(plants).compile()

    def nmpc(self, method: str, **options: Any) -> Any:
        from mpc import NMPC

        problem = {"horizon": self.horizon, "track": self.track, "moves": self.moves, "limits": self.limits}
        return NMPC(self.model(), self.dt, **problem, method=method, integrator=self.integrator, substeps=1, **options)

    @cached_property
    def field(self) -> ca.Function:
        x, u = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.moves))
        return ca.Function("field", [x, u], [self.equations(x, u)])

    @cached_property
    def tracked(self) -> list[int]:
        return [self.states.index(name) for name in self.track]

    @cached_property
    def start(self) -> np.ndarray:
        """The steady state of the first inputs."""
        settled = self._integrator(1e5 * self.dt)(x0=self.guess, p=self.first_inputs)
        return settled["xf"].full().ravel()

    def bounds(self, names: Any) -> tuple[np.ndarray, np.ndarray]:
        pairs = [self.limits.get(name, (None, np.inf)) for name in names]
        return np.array([-np.inf if low is None else low for low, _ in pairs]), np.array([high for _, high in pairs])

    def setpoint(self, step: int) -> np.ndarray:
        return np.array(self.targets[step // self.period % 2], dtype=float)

    def closed_loop(self, step: Callable[..., Any], *, named: bool = True, steps: int = STEPS) -> Run:
        """Time `step(state, setpoints)` on dicts of names or, for a peer, `step(x, last u, set points)` on arrays."""
        plant = self._integrator(self.dt)
        q, s = np.array(list(self.track.values())), np.array(list(self.moves.values()))
        x, u, cost, rows = self.start, np.array(self.first_inputs), 0.0, []
        for k in range(steps):
            r = self.setpoint(k)
            arguments = (_named(self.states, x), _named(self.track, r)) if named else (x, u, r)
            started = time.perf_counter()
            result = step(*arguments)
            move = [result[name] for name in self.moves] if named else result
            seconds = time.perf_counter() - started
            last, u = u, np.array(move, dtype=float).ravel()
            x = plant(x0=x, p=u)["xf"].full().ravel()
            cost += q @ (x[self.tracked] - r) ** 2 + s @ (u - last) ** 2
            rows.append((x, u, seconds))
        return Run(*map(np.array, zip(*rows, strict=True)), float(cost))

    def measurements(self, run: Run) -> np.ndarray:
        noise = np.random.default_rng(0).standard_normal((len(run.states), len(self.track)))
        return run.states[:, self.tracked] + self.estimation.sensor * noise

    def _integrator(self, duration: float) -> ca.Function:
        x, u = self.field.sx_in()
        options = {"reltol": 1e-10, "abstol": 1e-12, "max_num_steps": 100_000}
        return ca.integrator("plant", "cvodes", {"x": x, "p": u, "ode": self.field(x, u)}, 0, duration, options)


def _named(names: Any, values: np.ndarray) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def column_problem(stages: int = 41) -> Problem:
    states, profile = tuple(f"x[{stage}]" for stage in range(1, stages + 1)), tuple(np.linspace(0.01, 0.99, stages))
    return Problem(
        name="P3",
        plant=lambda plants: plants.ColumnA(stages=stages),
        equations=printed.column,
        states=states,
        guess=profile,
        first_inputs=(2.70629, 3.20629),
        dt=2.0,
        integrator="radau3",
        track={states[0]: 1e4, states[-1]: 1e4},
        moves={"L": 10.0, "V": 10.0},
        limits={"L": (2.5, 2.9), "V": (3.0, 3.4)},
        targets=((0.02, 0.995), (0.005, 0.98)),
        period=20,
        cost=18.210,
        estimation=Estimation(1e-3, 1e-7**0.5, 1e-3**0.5, profile, 40),
    )


PROBLEMS = {
    "P1": Problem(
        name="P1",
        plant=lambda plants: plants.VanDeVusse(),
        equations=printed.van_de_vusse,
        states=("cA", "cB", "T", "Tk"),
        guess=(2.14, 1.09, 114.2, 112.9),
        first_inputs=(14.19, -1.1135),
        dt=0.005,
        integrator="rk4",
        track={"cB": 100.0, "T": 0.01},
        moves={"F": 0.01, "Qk": 0.1},
        limits={"F": (3.0, 35.0), "Qk": (-9.0, 0.0), "T": (None, 115.0)},
        targets=((0.8, 108.0), (1.09, 116.0)),
        period=50,
        cost=30.147,
    ),
    "P2": Problem(
        name="P2",
        plant=lambda plants: plants.QuadrupleTank(),
        equations=printed.quadruple_tank,
        states=("h1", "h2", "h3", "h4"),
        guess=(12.3, 12.8, 1.6, 1.4),
        first_inputs=(3.0, 3.0),
        dt=5.0,
        integrator="rk4",
        track={"h1": 1.0, "h2": 1.0},
        moves={"v1": 1.0, "v2": 1.0},
        limits={"v1": (1.0, 6.0), "v2": (1.0, 6.0), "h4": (None, 2.5)},
        targets=((8.0, 12.0), (16.0, 13.0)),
        period=20,
        cost=498.66,
        estimation=Estimation(0.1, 1e-3**0.5, 2.0, (10.0, 10.0, 0.5, 0.5), 1),
    ),
    "P3": column_problem(),
}
