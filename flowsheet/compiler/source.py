"""A flat model that is kept, to be compiled again in another form."""

import io
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from flowsheet.common.signal import Signal
from flowsheet.compiler.expressions import column, scalars
from flowsheet.language.flat import FlatModel


@dataclass(frozen=True)
class Form:
    """What a simulation needs and a sampled model cannot have."""

    signals: Mapping[str, Signal]  # as in the usual form
    moving: frozenset[str]  # inputs and parameters whose rates, "der(name)", become inputs
    all_states: bool  # every differentiated variable is a state, and `System.constraints` has what ties them


class Source:
    """The equations from which `dynamics` was compiled. It pickles, which CasADi's symbols do only in a function."""

    def __init__(self, flat: FlatModel, dynamics: ca.Function) -> None:
        guesses = [replace(guess, values=[], solve=None) for guess in flat.guesses]
        self.flat = replace(flat, guesses=guesses, assumptions=[], supplies=[], streams={})
        self.dynamics = dynamics

    def __getstate__(self) -> tuple[Any, ...]:
        items, file = list[ca.SX](), io.BytesIO()

        class Packer(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                if not isinstance(item, ca.SX):
                    return None
                items.append(item)
                return len(items) - 1

        Packer(file).dump(self.flat)
        symbols = ca.symvar(column(items))
        function = ca.Function("items", [column(symbols)], [column(items)])
        return file.getvalue(), [symbol.name() for symbol in symbols], function, self.dynamics

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        packed, names, function, self.dynamics = state
        items = scalars(function(column([ca.SX.sym(name) for name in names])))

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, place: int) -> ca.SX:
                return items[place]

        self.flat = Unpacker(io.BytesIO(packed)).load()
