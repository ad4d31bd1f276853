"""The compiler's passes, in order."""

import logging
from dataclasses import replace
from itertools import islice

import casadi as ca

from flowsheet.common.collector import collector_paused
from flowsheet.common.names import listing
from flowsheet.common.signal import Signal
from flowsheet.compiler.aliases import Alias, eliminate_aliases
from flowsheet.compiler.balance import Singular, check_balance
from flowsheet.compiler.events import Hybrids, hold_variables
from flowsheet.compiler.expressions import column, divide, inline
from flowsheet.compiler.folding import fold_constants
from flowsheet.compiler.index import reduce_index
from flowsheet.compiler.influence import Influence
from flowsheet.compiler.mass_matrix import name_combinations
from flowsheet.compiler.problem import Problem, Quantity, symbols_of
from flowsheet.compiler.readouts import accounts_of, assumptions_of
from flowsheet.compiler.scaling import Scaling
from flowsheet.compiler.simplification import simplify_balances
from flowsheet.compiler.sorting import sort_equations
from flowsheet.compiler.source import Form, Source
from flowsheet.compiler.starts import Starts
from flowsheet.compiler.states import choose_states
from flowsheet.compiler.structure import Step, Structure
from flowsheet.compiler.system import System
from flowsheet.compiler.tearing import Torn
from flowsheet.language.flat import FlatModel

_log = logging.getLogger("flowsheet")


@collector_paused()
def compile_flat(flat: FlatModel, form: Form | None = None) -> System:
    """Check, reduce, sort and scale a flat model."""
    try:
        return _compile(flat, form, *_without_aliases(flat, form))
    except Singular:
        problem, aliases = _without_aliases(flat, form)
        if not name_combinations(problem):
            raise
    return _compile(flat, form, problem, aliases)


def _without_aliases(flat: FlatModel, form: Form | None) -> tuple[Problem, dict[Quantity, Alias]]:
    problem = Problem(flat, form.moving if form else ())
    hold_variables(problem, flat)
    check_balance(problem, flat.name)
    aliases = eliminate_aliases(problem)
    if aliases:  # a ring of aliases has one equation that says nothing
        check_balance(problem, flat.name)
    return problem, aliases


def _compile(flat: FlatModel, form: Form | None, problem: Problem, aliases: dict[Quantity, Alias]) -> System:
    starts, newest, constraints = Starts(problem, flat, aliases), reduce_index(problem), []
    if form and form.all_states:
        constraints = [equation.integral for equation in problem.equations if equation.integral]
        problem.equations = newest
        states, limits = [quantity for quantity in problem.unknowns if quantity.derivative], list[str]()
    else:
        states, limits = choose_states(problem, newest)
    hybrids = Hybrids(problem, flat, aliases)
    solved = _Solved(problem, states, hybrids.pair_taps(sort_equations(problem, states)))
    if form:
        for quantity in problem.quantities.values():
            quantity.signal = form.signals.get(quantity.name, quantity.signal)
    else:
        starts.spread(solved.free, solved.inlined)
    scaling = Scaling(Influence(solved.free, solved.blocks, solved.inlined, problem.discrete))
    signals = _signals(problem, solved, aliases, scaling)
    named = [quantity for quantity in problem.declared if not (quantity.hidden and quantity in aliases)]
    named = [quantity for quantity in named if quantity not in hybrids.auxiliary]
    solvers = problem.unknowns if form else [*solved.states, *solved.tears]
    readable = dict.fromkeys([*named, *solvers, *problem.inputs, *problem.parameters])
    rhs, residuals, outputs, ties, *parts = solved.finish(
        [state.derivative.symbol for state in solved.states if state.derivative],
        [divide(item.residual, ca.SX(scaling.residual(item))) for item in solved.residuals],
        [aliases[quantity].expression() if quantity in aliases else quantity.symbol for quantity in readable],
        [equation.residual for equation in constraints],
        *hybrids.expressions(),
    )
    dynamics = solved.function("dynamics", rhs=rhs, residual=residuals)
    warnings = [] if form else _held_inputs(problem)
    for warning in warnings:
        _log.warning(warning)
    source = Source(flat, dynamics) if (problem.held or limits) and not (form or problem.discrete) else None
    return System(
        name=flat.name,
        kind="static" if not solved.states else "discrete" if problem.discrete else "continuous",
        time_unit=flat.time_unit,
        sample_time=flat.sample_time,
        states=tuple(signals[quantity] for quantity in solved.states),
        algebraics=tuple(signals[quantity] for quantity in solved.tears),
        inputs=tuple(signals[quantity] for quantity in problem.inputs),
        parameters=tuple(signals[quantity] for quantity in problem.parameters),
        variables=tuple(signals[quantity] for quantity in readable),
        dynamics=dynamics,
        outputs=solved.function("outputs", variables=outputs),
        constraints=solved.function("constraints", residual=ties) if constraints else None,
        hybrid=hybrids.hybrid(solved.states, solved.tears, dynamics, parts),
        structure=_structure(flat, problem, solved, aliases, scaling, warnings, limits, source),
    )


class _Solved:
    """Every unknown as a function of (x, z, u, p, t)."""

    def __init__(self, problem: Problem, states: list[Quantity], blocks: list[Torn]) -> None:
        places = {quantity: place for place, quantity in enumerate(problem.declared)}
        self.states = sorted(states, key=lambda state: places[state.base])
        self.blocks = blocks
        self.tears = [quantity for block in blocks for quantity in block.tears]
        self.residuals = [equation for block in blocks for equation in block.residuals]
        assignments = [assignment for block in blocks for assignment in block.assignments]
        self._symbols = symbols_of(assignment.unknown for assignment in assignments)
        simplified = simplify_balances(blocks)
        self._values = column([simplified.get(item.unknown, item.value) for item in assignments])
        groups = [self.states, self.tears, problem.inputs, problem.parameters, [problem.time]]
        self.free = [quantity for group in groups for quantity in group]
        self._arguments = [symbols_of(group) for group in groups]

    def inlined(self, results: ca.SX, *further: ca.SX) -> ca.Function:
        """`results` as a function of one column: the free quantities, and then the `further` symbols."""
        return ca.Function(
            "inlined", [ca.vcat([*self._arguments, *further])], inline(self._symbols, self._values, [results])
        )

    def finish(self, *groups: list[ca.SX]) -> list[ca.SX]:
        """Each group as a lean column in (x, z, u, p, t)."""
        function = self.inlined(column([item for group in groups for item in group]))
        results = iter(fold_constants(function, [quantity.symbol for quantity in self.free]))
        return [column(list(islice(results, len(group)))) for group in groups]

    def function(self, name: str, **results: ca.SX) -> ca.Function:
        return ca.Function(name, self._arguments, list(results.values()), list("xzupt"), list(results))


def _signals(
    problem: Problem, solved: _Solved, aliases: dict[Quantity, Alias], scaling: Scaling
) -> dict[Quantity, Signal]:
    """Each quantity's declaration with its nominal. An alias shares its group's value and bounds."""
    quantities = [*problem.unknowns, *problem.inputs, *problem.parameters]
    signals = {quantity: replace(quantity.signal, nominal=scaling.nominal(quantity)) for quantity in quantities}
    for quantity, alias in aliases.items():
        target = signals[alias.target]
        value, *bounds = (alias.scale * number + alias.offset for number in (target.value, target.min, target.max))
        nominal = quantity.signal.nominal or abs(alias.scale) * target.nominal
        signals[quantity] = replace(quantity.signal, value=value, min=min(bounds), max=max(bounds), nominal=nominal)
    return signals


def _held_inputs(problem: Problem) -> list[str]:
    if not (names := [quantity.name for quantity in problem.held if quantity.role == "input"]):
        return []
    return [
        f"The equations differentiate the input {listing(names)}. Its derivative counts where a simulation gives it a "
        "Ramp or a function. Elsewhere, as in linearize, it is zero, and the states do not jump when the input steps. "
        "If that matters, pass it through a lag, or make its rate the input."
    ]


def _structure(
    flat: FlatModel,
    problem: Problem,
    solved: _Solved,
    aliases: dict[Quantity, Alias],
    scaling: Scaling,
    warnings: list[str],
    limits: list[str],
    source: Source | None,
) -> Structure:
    steps, equations, values = [], [], []
    for number, block in enumerate(solved.blocks):
        residuals = [(q, e.residual, e) for q, e in zip(block.tears, block.residuals, strict=True)]
        for place, (unknown, value, equation) in enumerate([*block.assignments, *residuals]):
            steps.append(Step(unknown.name, equation.origin, number, place >= len(block.assignments), equation.order))
            equations.append(equation)
            values.append(value)
    quantities = dict.fromkeys([*solved.free, *problem.unknowns])
    sides = [column([item.left for item in equations]), column([item.right for item in equations])]
    states = set(solved.states)
    hidden = [(quantity.symbol, alias.expression()) for quantity, alias in aliases.items() if quantity.hidden]
    bases = {quantity: scaling.basis(quantity) for quantity in [*problem.unknowns, *problem.inputs]}
    bases |= {one: "declared" if one.signal.nominal else bases[alias.target] for one, alias in aliases.items()}
    return Structure(
        description=flat.description,
        names=tuple(quantity.name for quantity in quantities),
        known=len(solved.free) - 1,
        steps=tuple(steps),
        sorted_equations=ca.Function("sorted", [symbols_of(quantities)], [*sides, column(values)]),
        demoted=tuple(q.name for q in problem.unknowns if q.differentiated and q not in states),
        started=frozenset(state.name for state in states if state.explicit),
        bases={quantity.name: basis for quantity, basis in bases.items()},
        state_blocks=tuple(state.block for state in solved.states),
        blocks=dict(flat.blocks),
        connections=tuple(flat.connections),
        notes=(*warnings, *limits),
        ties=tuple(flat.ties),
        assumptions=assumptions_of(flat, hidden),
        accounts=accounts_of(flat, hidden),
        held=tuple(quantity.name for quantity in problem.held),
        choice_may_end=bool(limits),
        source=source,
    )
