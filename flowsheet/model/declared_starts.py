"""Starts that were declared for variables which the compiler did not make states: each is honoured or reported."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import compress, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import SolverError
from flowsheet.common.names import listing
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.language.flat import FlatModel, FlatSymbol
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import point_of
from flowsheet.model.initial import dependence, guessed_names, meet
from flowsheet.model.revalue import at_point
from flowsheet.model.values import Array

_SAME = 1e-3  # starts are often given to a few digits
_MOST_WARNINGS = 5


class _Claim(NamedTuple):
    """A start to be checked, and the states that decide it."""

    symbol: FlatSymbol
    states: NDArray[np.bool_]
    may_move: NDArray[np.bool_] | None = None


def honour_starts(system: System, flat: FlatModel) -> System:
    """A start given to a block's computed variable sets those of its states for which the user wrote no value."""
    if not (claims := list(_claims(system, flat))):
        return system
    point = point_of(system, {}, 0.0)
    moving = {claim.symbol.signal: claim.may_move for claim in claims if claim.may_move is not None}
    if moving:
        with suppress(SolverError):  # what was missed is reported below
            rows = np.flatnonzero(np.any(list(moving.values()), axis=0)).tolist()
            meet(system, point, {signal.name: signal.value for signal in moving}, rows)
            starts = {
                one.name: (one.value, tuple(compress(names_of(system.states), own))) for one, own in moving.items()
            }
            system = replace(at_point(system, point), computed_starts=starts)
    try:
        settle(system, point)
    except SolverError:  # a simulation says so
        return system
    (values,) = point.evaluate(system.outputs)
    notes = list(islice(filter(None, (_missed(system, claim, values) for claim in claims)), _MOST_WARNINGS))
    for note in notes:
        logging.getLogger("flowsheet").warning("%s", note)
    assert system.structure
    return replace(system, structure=replace(system.structure, notes=(*system.structure.notes, *notes)))


def _claims(system: System, flat: FlatModel) -> Iterator[_Claim]:
    """A value in a class body is only a guess, unless its variable is differentiated, or follows a blank state."""
    states, structure = names_of(system.states), system.structure
    symbols = {one.signal.name: one for one in flat.unknowns}
    others = symbols.keys() - states
    stated = [one for name, one in symbols.items() if one.place and name in others]
    if not stated or not states or structure is None:
        return
    unstarted = ~np.isin(states, list(structure.started))
    unwritten = np.array([not (name in symbols and symbols[name].place) for name in states])
    blank = unwritten & (column_of(system.states) == 0)
    guessed, demoted = guessed_names(system), set(structure.demoted)
    within = cache(
        lambda block: np.array([f".{own}.".startswith(f".{block}." if block else "") for own in structure.state_blocks])
    )
    for one, depends in zip(stated, dependence(system, [one.signal.name for one in stated]), strict=True):
        own = depends & unstarted & unwritten & within(one.block)
        if one.signal.name in demoted:
            if one.explicit or one.signal.value:
                yield _Claim(one, depends)
        elif not one.is_start:
            if one.signal.value and not one.explicit and (own & blank).any():
                yield _Claim(one, own & blank)
        elif one.signal.name in guessed:
            if own.any():
                yield _Claim(one, depends)
        elif depends.any():
            yield _Claim(one, depends, own if own.any() else None)


def _missed(system: System, claim: _Claim, values: Array) -> str | None:
    signal, place = claim.symbol.signal, claim.symbol.place
    value = values[system.positions[signal.name]]
    size = max(abs(value), abs(signal.value), 1e-6 * system.signal(signal.name).nominal)
    if not place or not abs(value - signal.value) > _SAME * size:
        return None
    names = list(compress(names_of(system.states), claim.states))
    cause = f"it follows from {listing(names)}" if names else "the equations fix it"
    return (
        f"{signal.name!r} starts at {value:g}, not {signal.value:g}: {cause}. Give the states starts that agree, or "
        f"leave this value out.\n  in {place[0]}:{place[1]}"
    )
