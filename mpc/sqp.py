"""One QP a sample, or Gauss-Newton SQP to convergence."""

import casadi as ca
import numpy as np

from flowsheet.online.guards import all_finite, finite
from flowsheet.online.status import Status
from flowsheet.runtime.program import Call, Operation, Repeat
from mpc.condensing import Condenser
from mpc.guess import Guess
from mpc.plan import candidate, solver_outcome
from mpc.prediction import OUTPUTS
from mpc.problem import Problem, across
from mpc.quadratic import Quadratic

_SUFFICIENT = 0.2  # of the predicted decrease; a smaller share would let full steps overshoot back and forth
_TRUSTED_GAP = 1e-2  # of the states' nominal sizes
_SHORTEST = 1e-4  # step length


def one_qp(problem: Problem, quadratic: Quadratic) -> list[Operation]:
    """From a condensed prediction to a candidate plan."""
    values = {**candidate(problem, *quadratic.result()), "outcome": _qp_outcome(problem)}
    return [quadratic.coast, quadratic.assemble, quadratic.solve, problem.program.assign("expand", values)]


def _qp_outcome(problem: Problem) -> ca.MX:
    slots = problem.program
    sound = all_finite(slots["qp_gradient"], *(slots[f"free_{name}"] for name in OUTPUTS))
    return ca.if_else(sound, solver_outcome(slots["qp_status"]), int(Status.MODEL_FAILED))


class Search:
    """SQP with a backtracking line search. The trial point is in `nodes` and `held`, on the way from base_ to new_.

    A trial is judged by its cost with the gaps closed to first order, which the next QP needs anyway. That merit has
    no penalty on the gaps to tune, and does not cut good steps short near the solution. While the gaps are wide it is
    a poor guide, so a trial that narrows them enough is accepted too.
    """

    def __init__(self, problem: Problem, quadratic: Quadratic, guess: Guess, convergence: float) -> None:
        self._problem, self._quadratic, self._guess, self._convergence = problem, quadratic, guess, convergence
        slots = problem.program
        for name in ("length", "base_cost", "base_gap", "decrease", "distance", "outcome", "searching", "first_merit"):
            slots.declare(name, "scratch", 0.0)
        for name in ("prices", "base_excess"):
            slots.declare(name, "scratch", np.zeros(problem.soft_sizes.size))

    def operations(self, condenser: Condenser, iterations: int) -> list[Operation]:
        begin, judge, quadratic = self._begin(), self._judge(), self._quadratic
        advance = (quadratic.respond, quadratic.assemble, quadratic.solve, self._advance())
        trial = (*condenser.linearize, quadratic.coast, judge)
        body: tuple[Operation, ...] = (
            *trial,
            Repeat("accepted", 1, advance),
            Repeat("rejected", 1, (self._backtrack(),)),
        )
        return [begin, Repeat("searching", iterations, body), *self._salvage()]

    def _begin(self) -> Call:
        """The first trial is the guess. If the model fails there, the search backs off towards the cold one."""
        slots = self._problem.program
        nodes = ca.horzcat(slots["state"], ca.horzsplit(slots["nodes"], [0, 1, slots["nodes"].size2()])[1])
        values = dict(zip(("base_nodes", "base_held"), self._guess.cold(), strict=True))
        values |= {"nodes": nodes, "length": 1, "base_cost": np.inf, "base_gap": np.inf, "decrease": 0}
        values |= {"prices": 0 * self._problem.soft_sizes, "base_excess": 0 * self._problem.soft_sizes}
        values |= {
            "distance": np.inf,
            "first_merit": np.nan,
            "improved": 0,
            "searching": 1,
            "outcome": int(Status.ITERATION_LIMIT),
        }
        return slots.assign("begin", values)

    def _free(self) -> tuple[ca.MX, ca.MX]:
        """The trial's cost, and how far it is beyond each soft limit."""
        problem, slots = self._problem, self._problem.program
        cost = problem.cost(slots["free_tracked"], slots["free_economic"], slots["free_inputs"])
        return cost, ca.fabs(problem.excess(problem.soft_values(slots["free_limited"], slots["free_economic"])))

    def _scaled(self, states: ca.MX) -> ca.MX:
        return states * across(ca.MX(ca.DM(1 / self._problem.state_sizes())), states.size2())

    def _judge(self) -> Call:
        slots, (cost, excess) = self._problem.program, self._free()
        gap = ca.sqrt(ca.sumsqr(self._scaled(slots["gaps"])) / max(slots["gaps"].numel(), 1))
        length, decrease = slots["length"], slots["decrease"]
        rise = cost - slots["base_cost"] + ca.dot(slots["prices"], excess - slots["base_excess"])
        # The merit has to rise where the guess broke an input limit.
        allowed = -length * decrease * ca.if_else(decrease > 0, _SUFFICIENT, 2) + 1e-13 * ca.fabs(cost)
        cheaper = ca.logic_and(rise <= allowed, gap <= ca.fmax(slots["base_gap"], 0.3))
        narrower = gap < (1 - length / 2) * slots["base_gap"]
        sound = finite(cost + gap + ca.sumsqr(slots["free_limited"]))
        accepted = ca.logic_and(sound, ca.logic_or(cheaper, narrower))
        values = {"accepted": accepted, "rejected": 1 - accepted, "sound": sound}
        return slots.assign("judge", {**values, "cost": cost, "excess": excess, "gap": gap})

    def _advance(self) -> Call:
        """Take the QP's full step as the next trial, or as the solution if it is small."""
        problem, slots, quadratic = self._problem, self._problem.program, self._quadratic
        nodes, inputs, outputs = quadratic.result()
        values = candidate(problem, nodes, inputs, outputs)
        rows = slots["qp_solution"].numel() + np.arange(problem.soft_sizes.size)
        # The full penalty would reject steps for the curvature of a limit. Twice the multiplier is exact as well.
        dearest = ca.norm_inf(slots["qp_multipliers"][rows.tolist()] * ca.DM(problem.soft_sizes)) if rows.size else 0
        prices = ca.fmin(slots["qp_penalty"][: rows.size], 2 * dearest / ca.DM(problem.soft_sizes))
        w = slots["qp_solution"]
        decrease = -ca.dot(w, slots["qp_gradient"] + slots["qp_hessian"] @ w / 2)
        decrease += ca.dot(prices, slots["excess"] - ca.fabs(values["new_excess"]))
        moved = quadratic.of_blocks(inputs - slots["held"]) / across(ca.DM(problem.input_sizes()), len(problem.blocks))
        distance = ca.norm_inf(moved)
        flat = ca.fabs(decrease) <= self._convergence**2 * 1e-2 * ca.fabs(slots["cost"])
        converged = ca.logic_and(ca.logic_or(distance <= self._convergence, flat), slots["gap"] <= self._convergence)
        failure = _qp_outcome(problem)
        searching = ca.logic_and(failure == 0, 1 - converged)
        values |= {"outcome": ca.if_else(searching, int(Status.ITERATION_LIMIT), failure), "searching": searching}
        values |= {"base_nodes": slots["nodes"], "base_held": slots["held"], "nodes": nodes, "held": inputs}
        values |= {f"base_{name}": slots[name] for name in ("cost", "gap", "excess")}
        values |= {f"base_{name}": slots[f"free_{name}"] for name in OUTPUTS}
        merit = slots["cost"] + ca.dot(slots["qp_penalty"][: rows.size], slots["excess"])
        values["improved"] = ca.logic_and(merit < slots["first_merit"], slots["gap"] < _TRUSTED_GAP)
        values["first_merit"] = ca.if_else(finite(slots["first_merit"]), slots["first_merit"], merit)
        return slots.assign(
            "advance_search", {**values, "prices": prices, "decrease": decrease, "distance": distance, "length": 1}
        )

    def _salvage(self) -> list[Operation]:
        """A search that fails after it has bettered the shifted plan leaves its best point as the fallback."""
        problem, slots = self._problem, self._problem.program
        check = slots.assign("check_search", {"salvaged": ca.logic_and(slots["outcome"] != 0, slots["improved"])})
        best = candidate(problem, slots["base_nodes"], slots["base_held"], [slots[f"base_{name}"] for name in OUTPUTS])
        return [check, Repeat("salvaged", 1, (slots.assign("salvage", best),))]

    def _backtrack(self) -> Call:
        """Halve the step. No descent even from a negligible one means an optimum on a kink of the model."""
        problem, slots = self._problem, self._problem.program
        length = slots["length"] / 2
        nodes, held = ((slots[name] + slots[f"base_{name}"]) / 2 for name in ("nodes", "held"))
        negligible = ca.logic_or(length * slots["distance"] <= self._convergence, length < _SHORTEST)
        settled = ca.logic_and(negligible, ca.logic_and(slots["sound"], slots["gap"] <= 100 * self._convergence))
        searching = ca.logic_and(1 - settled, length >= _SHORTEST)
        failure = ca.if_else(slots["sound"], int(Status.SOLVER_FAILED), int(Status.MODEL_FAILED))
        outcome = ca.if_else(searching, int(Status.ITERATION_LIMIT), (1 - settled) * failure)
        values = candidate(problem, nodes, held, [slots[f"free_{name}"] for name in OUTPUTS])
        values |= {"nodes": nodes, "held": held, "length": length, "searching": searching, "outcome": outcome}
        return slots.assign("backtrack", values)
