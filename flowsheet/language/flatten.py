"""From a block and all that it holds to one list of scalar equations."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from inspect import cleandoc
from traceback import extract_tb
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.expressions.context import ACTIVE, OUR_FILES, Place, is_located, is_ready_made, mistake
from flowsheet.expressions.events import When
from flowsheet.expressions.expression import Equation, lift
from flowsheet.expressions.functions import assume
from flowsheet.expressions.operand import Call, Operand
from flowsheet.language.accounts import heat_flows, streams_of
from flowsheet.language.block import Block, Flowsheet
from flowsheet.language.connection_equations import connection_equations
from flowsheet.language.declarations import Declaration, Input, Parameter, Variable
from flowsheet.language.flat import Connection, FlatEquation, FlatModel, FlatSymbol, Origin
from flowsheet.language.fluid import BASES
from flowsheet.language.ports import Outlet
from flowsheet.language.roots import keys_in
from flowsheet.language.scope import Scope
from flowsheet.language.starts import converted_starts
from flowsheet.language.ties import tie_equations
from flowsheet.language.tree import Node, Tree

_MOST_PASSES = 6  # each may find further differences of temperatures
_TRICKLE = 1e-7  # a flow in its SI unit that may be the solver's error


def flatten(block: Block) -> FlatModel:
    """Resolve a block's hierarchy, connections, ties and units. The block is not changed."""
    if not isinstance(block, Block):
        raise ModelError(f"Expected a block, such as Tank() or Flowsheet(), got {block!r}.")
    tree, differences = Tree(block), frozenset[Declaration]()
    for _ in range(_MOST_PASSES):
        scope = Scope(tree, differences)
        token = ACTIVE.set(scope)
        try:
            flat = _flat_model(scope)
        finally:
            ACTIVE.reset(token)
        if differences == (differences := scope.differences.found()):
            break
    for warning in dict.fromkeys(scope.warnings):
        logging.getLogger("flowsheet").warning("%s", warning)
    return flat


def _flat_model(scope: Scope) -> FlatModel:
    tree = scope.tree
    for declaration in tree.declarations:
        scope.resolve(declaration)
    equations = [equation for node in tree.nodes for equation in _block_equations(scope, node)]
    equations += connection_equations(scope)
    leaders: set[Any] = set()
    ties: list[Connection] = []
    for declaration in tree.declarations:
        if declaration._overrides or not isinstance(declaration._default, float | int | None):
            equations += tie_equations(scope, declaration, leaders, ties)
            with scope.at(tree.owners[declaration], declaration._place), scope.unchecked():
                scope.guesses += converted_starts(scope, declaration)
    streams = streams_of(scope)
    equations += scope.added_equations + scope.events.equations
    sides = [side for equation in equations for side in (equation.left, equation.right)]
    roots, residuals, guessed_only = scope.roots.needed_by([*sides, *(c.expression for c in scope.changes.values())])
    equations += residuals
    assumptions, aside = scope.assumptions, keys_in(guessed_only)
    if aside:
        assumptions = [one for one in assumptions if aside.isdisjoint(keys_in([one.condition]))]
    scope.differences.mark_doubts()
    symbols: dict[type, list[FlatSymbol]] = {Variable: [], Input: [], Parameter: []}
    for declaration in tree.declarations:
        # The value in a class body is a default, unless it stands in for those of the blocks inside.
        is_users = declaration in leaders or type(tree.owners[declaration].block) is Flowsheet
        flat = scope.symbols(declaration, is_users and declaration._default is not None, declaration in leaders)
        for symbol, setting in zip(flat, scope.bound[declaration].settings, strict=True):
            symbols[Variable if setting.tie else setting.kind].append(symbol)
    for symbol, equation in _exposed_names(scope):
        symbols[Variable].append(symbol)
        equations.append(equation)
    kind = type(tree.top.block)
    return FlatModel(
        name=kind.__name__,
        time=scope.clock.time,
        time_unit=scope.clock.unit,
        sample_time=scope.clock.sample_time,
        unknowns=symbols[Variable] + scope.added + roots + scope.events.unknowns,
        inputs=symbols[Input],
        parameters=symbols[Parameter],
        changes=list(scope.changes.values()),
        equations=_with_users_lines(tree, equations),
        blocks={node.path: type(node.block).__name__ for node in tree.nodes if node.path},
        connections=scope.wiring.drawing(),
        description="" if kind in (Block, Flowsheet) else cleandoc(kind.__doc__ or ""),
        ties=list(dict.fromkeys(ties)),
        guesses=scope.guesses + scope.events.guesses + scope.roots.guesses(),
        guessed_only=guessed_only,
        assumptions=assumptions,
        supplies=[*scope.supplies, *heat_flows(scope)],
        streams=streams,
        events=scope.events.events,
        delays=scope.events.delays,
        auxiliary=[unknown.symbol for unknown in scope.events.unknowns],
    )


def _with_users_lines(tree: Tree, equations: list[FlatEquation]) -> list[FlatEquation]:
    places = {node.path: node.users_place for node in tree.nodes}

    @cache
    def traced(origin: Origin) -> Origin:
        is_traced = is_ready_made((origin.file, origin.line)) and not is_ready_made(places[origin.block])
        return replace(origin, made_at=places[origin.block]) if is_traced else origin

    return [FlatEquation(one.left, one.right, traced(one.origin)) for one in equations]


def _exposed_names(scope: Scope) -> Iterator[tuple[FlatSymbol, FlatEquation]]:
    """An alias for each variable of a port that a block exposes, so that it can be read under that name too."""
    for node, path, port in scope.tree.exposed:
        inner = scope.tree.paths[port]
        origin = Origin(node.path, *node.place, f"{path} is {inner}")
        for variable in port._variables().values():
            for own in scope.symbols(variable):
                signal = replace(own.signal, name=path + own.signal.name.removeprefix(inner))
                alias = ca.SX.sym(signal.name)
                yield FlatSymbol(alias, signal, node.path, port=True), FlatEquation(alias, own.symbol, origin)


def _block_equations(scope: Scope, node: Node) -> list[FlatEquation]:
    scope.node = node
    code = getattr(node.block.equations, "__code__", None)
    start = node.place if code is None else (code.co_filename, code.co_firstlineno)
    try:
        written = node.block.equations()
        if written is None:
            raise mistake("equations() gave nothing. Put `yield` before each equation.", place=start)
        equations = list(_gather(scope, written, start))
        with scope.at(node, node.users_place):
            equations += [one for port in _real_outlets(scope, node) for one in _equilibrium(port, equations)]
        return [
            FlatEquation(left, right, Origin(node.path, *equation.place))
            for equation in equations
            for left, right in equation.pairs
        ]
    except Exception as error:
        if is_located(error):
            raise
        raise _located(error, start) from error


def _real_outlets(scope: Scope, node: Node) -> list[Outlet]:
    ports = (port for _, port in node.members if isinstance(port, Outlet))
    return [port for port in dict.fromkeys(ports) if scope.tree.owners[port] is node and scope.fluids[port].real]


def _equilibrium(port: Outlet, written: list[Equation]) -> list[Equation]:
    """What a real fluid adds to a block that leaves the phases at an outlet open."""
    mentioned = keys_in([side for equation in written for pair in equation.pairs for side in pair])

    def is_stated(variable: Operand) -> bool:
        return keys_in(lift(variable)._items) <= mentioned

    assume(port.flow >= -_TRICKLE, f"The flow at {port._label!r} is negative, and a stream cannot run backwards.")
    if is_stated(port.vapour_fraction):
        return []
    composition = port.composition.to(BASES[port.fluid.basis].composition)
    if is_stated(port.enthalpy):
        phases = port.fluid.flash(port.pressure, composition, enthalpy=port.enthalpy)
        return [port.temperature.to("K") == phases.temperature, port.vapour_fraction == phases.vapour_fraction]
    phases = port.fluid.flash(port.pressure, composition, temperature=port.temperature)
    return [port.enthalpy == phases.enthalpy, port.vapour_fraction == phases.vapour_fraction]


def _located(error: Exception, start: Place) -> BaseException:
    """Any other error of equations(), with the block and the line of its file that led to it."""
    if error.__cause__ is not None and is_located(error.__cause__):  # NumPy wraps what float() raises
        return ModelError(str(error.__cause__))
    frames = [frame for frame in extract_tb(error.__traceback__) if not frame.filename.startswith(OUR_FILES)]
    frames = [frame for frame in frames if frame.filename == start[0]] or frames
    place = (frames[-1].filename, frames[-1].lineno or 0) if frames else start
    message = error if isinstance(error, ModelError) else f"{type(error).__name__} in equations(): {error}"
    return mistake(message, place=place)


def _gather(scope: Scope, written: Any, place: Place) -> Iterator[Equation]:
    """The equations in what a block yielded, which may be lists of them."""
    if isinstance(written, Call):
        written = scope.evaluate(written)
    if isinstance(written, Equation):
        yield written
    elif isinstance(written, When):
        with scope.at(scope.node, written._place):
            scope.require_continuous("when()", "Use where() in the equation for next_value()")
            scope.events.add(scope.node, written)
    elif isinstance(written, Iterable) and not isinstance(written, Operand | str):
        for item in written:
            frame = getattr(written, "gi_frame", None)
            yield from _gather(scope, item, place if frame is None else (frame.f_code.co_filename, frame.f_lineno))
    elif isinstance(written, bool | np.bool_):
        raise mistake("Neither side of this equation holds a variable. Declare one with Variable().", place=place)
    else:
        what = written._describe() if isinstance(written, Operand) else repr(written)
        raise mistake(f"Expected an equation, left == right, but got {what}. Bounds go in min= and max=.", place=place)
