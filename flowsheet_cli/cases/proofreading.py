"""Catch the slips in a case file that would otherwise pass in silence."""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from estimators import fit
from flowsheet import Block, Loop, Model, ModelError, read_record
from flowsheet.common.names import unknown
from flowsheet.online.controller import Controller
from flowsheet.online.estimator import Estimator
from flowsheet_cli.cases.case import NAMES
from flowsheet_cli.common.mistakes import blaming
from flowsheet_cli.live.driver import Driver

_PARTS = {"estimator": Estimator, "controller": Controller}
_KINDS: dict[str, tuple[Any, str]] = {
    "plant": (Block | Model, "a block or a model"),
    "model": (Block | Model, "a block or a model"),
    "estimator": (Estimator, "an estimator, such as EKF(...)"),
    "controller": (Controller, "a controller, such as NMPC(...)"),
    "driver": (Driver, "an instance of a subclass of flowsheet_cli.live.Driver"),
    "nodes": (Mapping, "a dict"),
    "plot": (Sequence, "a list of names"),
    "study": (Callable, "a function that yields sections"),
    **dict.fromkeys(("sensors", "process_noise", "scenario", "reading", "columns", "fitting"), (Mapping, "a dict")),
}
_SYNONYMS = {"fit": "fitting", "log": "reading", "run": "scenario"}


def _keywords(function: Callable[..., Any], *others: str) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in others]


KEYS = {
    "scenario": _keywords(Loop.run, "self"),
    "reading": _keywords(read_record, "path"),
    "fitting": _keywords(fit, "model", "record", "columns", "validation"),
}


def check_spelling(path: Path, tree: ast.Module, values: Mapping[str, Any], lines: Mapping[str, int]) -> None:
    """Raise for a name that nothing uses, and that seems meant for one of the case's own."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    absent = [name for name in NAMES if name not in values]
    for name, line in lines.items():
        if name not in used and name not in NAMES and not name.startswith("_"):
            with blaming(path, line):
                _check_unused(name, values[name], absent)


def _check_unused(name: str, value: Any, absent: Sequence[str]) -> None:
    meant = [role for role, kind in _PARTS.items() if isinstance(value, kind)]
    if isinstance(value, Mapping):
        if name in KEYS["scenario"]:
            raise ModelError(f"Nothing uses `{name}`. It belongs in the scenario: scenario = dict({name}=...).")
        meant += [_SYNONYMS.get(name, "")]
    fitting = [candidate for candidate in NAMES if isinstance(value, _KINDS.get(candidate, (object,))[0])]
    meant += get_close_matches(name.casefold(), ["study"] if callable(value) else fitting, n=1, cutoff=0.8)
    if name == "duration" and "scenario" in absent:
        raise ModelError("Nothing uses `duration`. It belongs in the scenario: scenario = dict(duration=...).")
    for candidate in meant:
        if candidate in absent:
            raise ModelError(f"Nothing uses `{name}`. Did you mean `{candidate}`? If not, call it `_{name}`.")


def check_kinds(path: Path, given: Mapping[str, Any], lines: Mapping[str, int]) -> None:
    """Raise for a name of the case that holds the wrong kind of value, or a key that its function does not take."""
    for name, value in given.items():
        with blaming(path, lines.get(name)):
            kind, description = _KINDS.get(name, (object, ""))
            block_class = name in ("plant", "model") and isinstance(value, type) and issubclass(value, Block)
            if not (isinstance(value, kind) or block_class):
                found = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
                raise ModelError(f"In a case, `{name}` is {description}; got {found}.")
            for key in value if name in KEYS else ():
                if key not in KEYS[name]:
                    raise unknown(key, KEYS[name], f"key of `{name}`:")
