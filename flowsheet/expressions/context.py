"""The model being flattened, if any, and errors that say where the user wrote the mistake."""

import os
import sys
from collections.abc import Collection, Sequence
from contextvars import ContextVar
from types import CodeType
from typing import TYPE_CHECKING, Protocol

import casadi as ca
import numpy as np

from flowsheet.common import keywords
from flowsheet.common.errors import ModelError, located
from flowsheet.common.names import unknown
from flowsheet.expressions.dimensions import Unit

if TYPE_CHECKING:
    from flowsheet.expressions.expression import Expression
    from flowsheet.expressions.operand import Deferred

Place = tuple[str, int]  # file and line

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LEVELS = tuple(os.path.join(_PACKAGE, level) + os.sep for level in ("expressions", "language"))
OUR_FILES = (*_LEVELS, os.path.dirname(np.__file__) + os.sep, keywords.__file__)
_LIBRARY = os.path.join(os.path.dirname(_PACKAGE), "library") + os.sep


class _Node(Protocol):
    @property
    def title(self) -> str: ...
    @property
    def users_place(self) -> Place: ...


class _Differences(Protocol):
    def equated(self, items: Collection[ca.SX], other: Unit) -> None: ...
    def shifted(self, items: Collection[ca.SX]) -> None: ...


class ExpressionScope(Protocol):
    """What an expression asks of the model being flattened."""

    place: Place | None
    carried: dict[int, Unit]

    @property
    def node(self) -> _Node: ...
    @property
    def differences(self) -> _Differences: ...
    def resolve(self, operand: "Deferred") -> "Expression": ...
    def change(self, x: "Expression", discrete: bool) -> "Expression": ...
    def delayed(self, signal: "Expression", time: "Expression") -> "Expression": ...
    def assume(self, conditions: Sequence[ca.SX], message: str) -> None: ...
    def warn(self, message: str) -> None: ...


ACTIVE: ContextVar[ExpressionScope | None] = ContextVar("flowsheet scope", default=None)


class MissingAttribute(ModelError, AttributeError):
    """A misspelt attribute. It is an AttributeError too, so that `hasattr`, copying and pickling work."""


def here() -> Place:
    """The user's line behind what is being done now."""
    scope = ACTIVE.get()
    if scope is not None and scope.place is not None:
        return scope.place
    frame = sys._getframe(1)
    while _is_ours(frame.f_code) and frame.f_back is not None:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def _is_ours(code: CodeType) -> bool:
    is_generated = code.co_filename == "<string>" and code.co_name == "__init__"  # by a dataclass
    return is_generated or code.co_filename.startswith(OUR_FILES)


def is_ready_made(place: Place) -> bool:
    """Whether a line is in the library of blocks, which the user cannot mend."""
    return place[0].startswith(_LIBRARY)


def mistake(
    message: object, block: str = "", place: Place | None = None, kind: type[ModelError] = ModelError
) -> ModelError:
    """The error to raise for a mistake in the current block and line, or in the given ones."""
    scope, place = ACTIVE.get(), place or here()
    if scope is not None:
        block = block or scope.node.title
    if scope is not None and is_ready_made(place):
        place = scope.node.users_place
    return located(message, block, place, kind)


def is_located(error: BaseException | None) -> bool:
    """Whether an error's message already says where it is."""
    return hasattr(error, "_located")


def misspelt(name: str, known: Collection[str], what: str, block: str = "") -> Exception:
    """The error for a missing attribute. Libraries probe for private ones, which get a plain and cheap answer."""
    if name.startswith("_"):
        return AttributeError(name)
    return mistake(unknown(name, known, what), block, kind=MissingAttribute)


def active(what: str) -> ExpressionScope:
    """The model being flattened; `what` cannot be known without one."""
    if (scope := ACTIVE.get()) is None:
        raise mistake(f"{what} is known only while the model compiles. Use it inside equations().")
    return scope
