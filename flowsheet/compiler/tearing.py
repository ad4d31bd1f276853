"""Tearing: a few unknowns of a loop are iterated on, and the rest follow from them one by one."""

from dataclasses import dataclass, field
from functools import cache
from heapq import nsmallest

import casadi as ca

from flowsheet.compiler.graph import Part
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.isolation import isolate
from flowsheet.compiler.problem import Assignment, Equation, Quantity

_CANDIDATES = 40
# Marching through many equations that each combine earlier results amplifies errors exponentially, as shooting does.
_LONGEST_MARCH = 12
_LONGEST_MARCH_IF_LARGE = 3  # a large loop is most often a chain in which effects travel both ways


@dataclass
class Torn:
    """A loop, opened: given `tears`, evaluate `assignments`; then `residuals` must hold."""

    tears: list[Quantity] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)
    residuals: list[Equation] = field(default_factory=list)


def tear(loop: Part, ranges: Ranges) -> Torn:
    """Tear where the blocks ask for it, and at the recycles that are marked. Tear the rest greedily, each time at
    the unknown that frees most others, and among equals at the most familiar."""
    tearing = _Tearing(loop, ranges)
    torn = Torn([quantity for quantity in loop.unknowns if quantity.iterated or quantity.recycled])
    if torn.tears:
        tearing.follow_blocks()
        marches, torn.assignments = tearing.consequences(*torn.tears)
        tearing.accept(marches)
    while len(tearing.marches) < len(loop.unknowns):
        trials = {candidate: tearing.consequences(candidate) for candidate in tearing.candidates()}
        best = max(trials, key=lambda candidate: len(trials[candidate][1]))
        marches, assignments = trials[best]
        tearing.accept(marches)
        torn.tears.append(best)
        torn.assignments += assignments
    used = {assignment.equation for assignment in torn.assignments}
    torn.residuals = [equation for equation in loop.equations if equation not in used]
    return torn


class _Tearing:
    def __init__(self, loop: Part, ranges: Ranges) -> None:
        self.ranges = ranges
        self.uses: dict[Quantity, list[Equation]] = {quantity: [] for quantity in loop.unknowns}
        self.members = {item: [q for q in item.unknowns if q in self.uses] for item in loop.equations}
        for equation, members in self.members.items():
            for quantity in members:
                self.uses[quantity].append(equation)
        self.open = {equation: len(members) for equation, members in self.members.items()}
        self.marches: dict[Quantity, int] = {}  # the known unknowns, each with the length of the march to it
        self.frontier: set[Quantity] = set()
        self.longest = _LONGEST_MARCH if len(loop.unknowns) <= _CANDIDATES else _LONGEST_MARCH_IF_LARGE
        self.meant: dict[Equation, Quantity] = {}
        self.solve = cache(self._solve)

    def follow_blocks(self) -> None:
        """Solve each equation for what its block wrote it for, so that the loop is walked as its streams run."""
        self.longest = len(self.uses)
        by_key = {quantity.symbol.element_hash(): quantity for quantity in self.uses}
        self.meant = {item: by_key[key] for item in self.members if (key := item.left.element_hash()) in by_key}

    def candidates(self) -> list[Quantity]:
        """All unknowns that are left or, in a large loop, those next to the known ones."""
        large = len(self.uses) - len(self.marches) > _CANDIDATES
        pool = self.frontier if large and self.frontier else self.uses.keys() - self.marches.keys()
        return nsmallest(_CANDIDATES, pool, key=Quantity.familiarity)

    def consequences(self, *candidates: Quantity) -> tuple[dict[Quantity, int], list[Assignment]]:
        """What becomes known if the `candidates` are torn."""
        marches, assignments = dict.fromkeys(candidates, 0), []
        remaining: dict[Equation, int] = {}
        queue = list(candidates)
        for known in queue:  # grows while it is read
            options = []
            for equation in self.uses[known]:
                remaining[equation] = remaining.get(equation, self.open[equation]) - 1
                if remaining[equation] != 1:
                    continue
                members = self.members[equation]
                last = next((q for q in members if q not in marches and q not in self.marches), None)
                march = max(marches.get(q, self.marches.get(q, 0)) for q in members) + (len(members) > 2)
                if last and march <= self.longest and (assignment := self.solve(equation, last)):
                    options.append((assignment, march))
            for assignment, march in sorted(options, key=lambda option: not self._keeps_bounds(option[0])):
                if assignment.unknown not in marches:
                    marches[assignment.unknown] = march
                    assignments.append(assignment)
                    queue.append(assignment.unknown)
        return marches, assignments

    def accept(self, marches: dict[Quantity, int]) -> None:
        self.marches |= marches
        self.frontier -= marches.keys()
        for quantity in marches:
            for equation in self.uses[quantity]:
                if self.open[equation] == len(self.members[equation]):
                    self.frontier.update(q for q in self.members[equation] if q not in self.marches)
                self.open[equation] -= 1

    def _solve(self, equation: Equation, unknown: Quantity) -> Assignment | None:
        """The solution, unless it may be undefined where the equation is not."""
        if equation.origin.implicit or self.meant.get(equation, unknown) is not unknown:
            return None
        solution = isolate(equation, unknown, self.ranges)
        if solution is None or solution.partial:
            return None
        value, divisors = solution.value, solution.divisors
        if self.meant and unknown.integral:  # as in any balance, dividing by the holdup cannot be avoided
            divisors = []
        if len(divisors) == 1 and value.op() == ca.OP_DIV and self.ranges.least(value.dep(0)):
            divisors = [divisor for divisor in divisors if not self.ranges.sign(divisor)]  # H*OH = Kw rules out H = 0
        return Assignment(unknown, value, equation) if all(map(self.ranges.least, divisors)) else None

    def _keeps_bounds(self, assignment: Assignment) -> bool:
        """Only tears are held to their bounds, so a formula that cannot leave them keeps out false roots."""
        low, high = self.ranges.of(assignment.value)
        return assignment.unknown.signal.min <= low and high <= assignment.unknown.signal.max
