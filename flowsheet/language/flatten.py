"""From a block and all that it holds to one list of scalar equations."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from inspect import cleandoc
from traceback import extract_tb
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.language.binding import Tie
from flowsheet.language.block import Block, Flowsheet
from flowsheet.language.connections import connection_equations
from flowsheet.language.context import ACTIVE, OUR_FILES, Place, is_located, mistake
from flowsheet.language.declarations import Declaration, Input, Parameter, Variable
from flowsheet.language.expression import Equation, Expression, aligned, converted, read_unit
from flowsheet.language.flat import FlatEquation, FlatModel, FlatSymbol, Origin
from flowsheet.language.operand import Call, Operand
from flowsheet.language.scope import Scope
from flowsheet.language.tree import Node, Tree


def flatten(block: Block) -> FlatModel:
    """Resolve a block's hierarchy, connections, ties and units. The block is not changed."""
    if not isinstance(block, Block):
        raise ModelError(f"Expected a block, such as Tank() or Flowsheet(), got {block!r}.")
    scope = Scope(Tree(block))
    token = ACTIVE.set(scope)
    try:
        return _flat_model(scope)
    finally:
        ACTIVE.reset(token)


def _flat_model(scope: Scope) -> FlatModel:
    tree = scope.tree
    for declaration in tree.declarations:
        scope.resolve(declaration)
    equations = [equation for node in tree.nodes for equation in _block_equations(scope, node)]
    equations += connection_equations(scope)
    leaders: set[Any] = set()
    for declaration in tree.declarations:
        equations += _tie_equations(scope, declaration, leaders)
    symbols: dict[type, list[FlatSymbol]] = {Variable: [], Input: [], Parameter: []}
    for declaration in tree.declarations:
        # The value in a class body is a default, unless it stands in for those of the blocks inside.
        is_users = declaration in leaders or type(tree.owners[declaration].block) is Flowsheet
        flat = scope.symbols(declaration, is_users and declaration._default is not None)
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
        unknowns=symbols[Variable],
        inputs=symbols[Input],
        parameters=symbols[Parameter],
        changes=list(scope.changes.values()),
        equations=equations,
        blocks={node.path: type(node.block).__name__ for node in tree.nodes if node.path},
        connections=scope.wiring.drawing(),
        description="" if kind in (Block, Flowsheet) else cleandoc(kind.__doc__ or ""),
    )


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
        return [
            FlatEquation(left, right, Origin(node.path, *equation.place))
            for equation in _gather(scope, written, start)
            for left, right in equation.pairs
        ]
    except Exception as error:
        if is_located(error):
            raise
        raise _located(error, start) from error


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
    elif isinstance(written, Iterable) and not isinstance(written, Operand | str):
        for item in written:
            frame = getattr(written, "gi_frame", None)
            yield from _gather(scope, item, place if frame is None else (frame.f_code.co_filename, frame.f_lineno))
    elif isinstance(written, bool | np.bool_):
        raise mistake("Neither side of this equation holds a variable. Declare one with Variable().", place=place)
    else:
        what = written._describe() if isinstance(written, Operand) else repr(written)
        raise mistake(f"Expected an equation, left == right, but got {what}. Bounds go in min= and max=.", place=place)


def _tie_equations(scope: Scope, declaration: Declaration, leaders: set[Any]) -> Iterator[FlatEquation]:
    """The equations of a declaration's ties. An enclosing block's variable that it follows is added to `leaders`."""
    bound, sources = scope.bound[declaration], dict[int, list[Any]]()
    owner = scope.tree.owners[declaration]
    for position, setting in enumerate(bound.settings):
        if (tie := setting.tie) is None:
            continue
        with scope.at(tie.node, tie.place):
            if id(tie) not in sources:
                sources[id(tie)] = _followed(scope, declaration, tie)
            source = sources[id(tie)][position]
            source = converted(source, read_unit(setting.unit), f"Cannot tie {setting.name!r}. ")
        if isinstance(tie.source, Variable) and scope.tree.owners.get(tie.source, owner).encloses(owner):
            leaders.add(tie.source)
        leader = scope.tree.paths.get(tie.source, "an expression")
        origin = Origin(owner.path, *tie.place, f"{setting.name} is tied to {leader}")
        yield FlatEquation(bound.symbols[position], source._items[0], origin)


def _followed(scope: Scope, declaration: Declaration, tie: Tie) -> list[Expression]:
    """What each scalar of a declaration would follow under `tie`."""
    own, source = scope.resolve(declaration), scope.resolve(tie.source)
    if source._labels is not None and (own._labels is None or not tie.whole):
        name = scope.tree.paths[declaration]
        raise mistake(f"Cannot tie a scalar of {name!r} to {source._describe()}. Pick one element of it.")
    return [Expression((item,), source._unit) for _, item in aligned(own, source)[0]]
