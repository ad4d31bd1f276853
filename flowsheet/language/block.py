"""Blocks and flowsheets."""

import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from difflib import get_close_matches
from inspect import isfunction, isroutine, signature, unwrap
from itertools import pairwise
from types import CodeType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from flowsheet.common.errors import ModelError
from flowsheet.common.keywords import misspelt_keyword
from flowsheet.common.names import unknown
from flowsheet.common.units import magnitude
from flowsheet.expressions.context import ACTIVE, Place, here, is_located, misspelt, mistake
from flowsheet.expressions.operand import Operand
from flowsheet.language.declarations import Declaration, Variable
from flowsheet.language.fluid import Fluid
from flowsheet.language.members import Holder, members, within
from flowsheet.language.ports import Port
from flowsheet.language.scope import Scope
from flowsheet.language.wiring import connect

if TYPE_CHECKING:
    from flowsheet.model.model import Model

_RESERVED = ("compile", "connect", "equations", "fluid", "sample_time", "time_unit")


def _is_new(value: Any) -> bool:
    """Whether it is a declaration or a port that no block holds yet."""
    return isinstance(value, Declaration | Port) and not value._label


def _adopted(name: str, value: Any) -> Any:
    """What a block stores when `value` is given the new name `name`."""
    if isinstance(value, Operand) and not _is_new(value):
        value = Variable(value, value)
    for label, member in within(name, value):
        if name in _RESERVED:
            raise mistake(f"{name!r} has a meaning of its own in every block. Choose another name.")
        member._label = member._label or label
    return value


def _refuse_unnamed(kind: Any, arguments: tuple[Any, ...]) -> None:
    """Say so if the block takes fewer values by position than it was given."""
    constructor = signature(kind.__init__)
    try:
        constructor.bind_partial(None, *arguments)
    except TypeError:
        named = [one.name for one in constructor.parameters.values() if one.kind is one.KEYWORD_ONLY]
        example = next(iter([*named, *kind._declared]), "name")
        raise mistake(f"Give {kind.__name__} its values by name, as in {kind.__name__}({example}=...).") from None


def _sought(kind: type) -> set[str]:
    """The words in a block's constructors. Among them are keywords that exist only if given: `"height" in values`."""
    methods = (unwrap(member) for base in kind.__mro__ for member in vars(base).values() if isfunction(member))
    found: list[Any] = []
    for method in methods:
        code = method.__code__
        if code.co_name == "__init__" or "values" in code.co_varnames:
            found += [code, *(method.__globals__.get(name) for name in code.co_names)]
    for item in found:
        if isinstance(item, CodeType | tuple):
            found += item if isinstance(item, tuple) else item.co_consts
    return {word for word in found if isinstance(word, str) and word.isidentifier() and word.islower()}


def _refuse_stand_in(kind: Any, values: Mapping[str, Any], error: ModelError) -> None:
    """A constructor may miss a keyword before `Block.__init__` gets to see the misspelling of it."""
    sought = _sought(kind) | {name for base in kind.__mro__[:-1] for name in signature(base.__init__).parameters}
    wanted = sought.intersection(re.findall(r"`(\w+)`", str(error))) - values.keys()
    for name in values:
        if name not in sought and not hasattr(kind, name) and get_close_matches(name, wanted):
            raise misspelt_keyword(name, sorted(wanted), f"block {kind.__name__}") from error


class _BlockType(type):
    def __call__(cls, *arguments: Any, **values: Any) -> Any:
        if arguments:
            _refuse_unnamed(cls, arguments)
        try:
            block = super().__call__(*arguments, **values)
        except ModelError as error:
            if not is_located(error):
                _refuse_stand_in(cls, values, error)
            raise
        block._built = True  # from here on, a new plain attribute is taken for a misspelling
        return block


class Block(Holder, metaclass=_BlockType):
    """Declarations, ports and other blocks, with the equations that relate them.

    A subclass declares them in its body, or in `__init__` before it calls `super().__init__(**values)`. Each keyword,
    like a later assignment, sets an option (a plain class attribute) or changes a declaration: a value replaces its
    value, an Input, Parameter or Variable declares it anew, and another variable or an expression ties it.
    """

    time_unit: str = "s"
    """The unit of `time` and `der` in this block's equations. That of the top block is the model's."""
    sample_time: float | str | None = None
    """The interval of a discrete block, whose equations use `next_value`."""
    fluid: Fluid | None = None
    """The fluid at the block's stream ports, if it is the one to state it."""

    _declared: ClassVar[dict[str, Any]] = {}
    _built = False
    _place: Place

    def __init_subclass__(cls) -> None:
        declared: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            for name, value in list(vars(base).items()):
                if not name.startswith("_"):
                    cls._declare(declared, name, value)
        cls._declared = declared
        for name in vars(cls).keys() - declared.keys():
            for meant in get_close_matches(name, ("equations", "sample_time", "time_unit"), n=1, cutoff=0.88):
                if meant not in vars(cls) and not name.startswith("_"):
                    raise mistake(f"Unknown name {name!r}. Did you mean {meant!r}?", f"block {cls.__name__}")

    @classmethod
    def _declare(cls, declared: dict[str, Any], name: str, value: Any) -> None:
        inherited = declared.get(name)
        if isinstance(value, Declaration) and value._template == (name,):
            declared[name] = value
        elif isinstance(inherited, Declaration) and not _is_new(value) and _is_value(value):
            declared[name] = inherited._copy()
            declared[name]._default, declared[name]._template = value, (name,)
            declared[name]._place, declared[name]._restated = here(), True
        elif isinstance(value, Operand) or any(True for _ in within(name, value)):
            is_new = _is_new(value)
            value = declared[name] = _adopted(name, value)
            if isinstance(value, Declaration):
                value._template = (name,)
            elif is_new:
                for key, variable in value._variables().items():
                    variable._template = (name, key)
        else:
            declared.pop(name, None)

    def __new__(cls, *arguments: Any, **values: Any) -> Self:
        block = super().__new__(cls)
        own = vars(block)
        own["_place"] = here()
        copies: dict[int, Any] = {}
        for name, value in cls._declared.items():
            # Blocks in a class body may refer to each other, so they are copied together, below.
            is_plain = isinstance(value, Declaration) or (isinstance(value, Port) and bool(value.flow._template))
            own[name] = value._copy() if is_plain else value
        if nested := [name for name, value in cls._declared.items() if own[name] is value]:
            for base in cls.__mro__:
                for name, value in vars(base).get("_declared", {}).items():
                    if name in own and name not in nested:
                        copies.update(_pairs(value, own[name]))
            for name in nested:
                own[name] = deepcopy(own[name], copies)
            for name, value in own.items():
                if isinstance(value, Declaration) and name not in nested:
                    vars(value).update(deepcopy(vars(value), copies))
        return block

    def __init__(self, *unexpected: Any, **values: Any) -> None:
        if unexpected:
            raise mistake(f"Give values by name, as in name={unexpected[0]!r}.", self._title())
        for name, value in values.items():
            if name not in vars(self) and not self._is_option(name):
                known = [*self._settable(), *get_close_matches(name, _sought(type(self)), cutoff=0.75)]
                raise misspelt_keyword(name, known, self._title())
            if isinstance(vars(self).get(name), Declaration):
                self._change(name, value, self._place)
            else:
                setattr(self, name, value)

    def equations(self) -> Iterable[Any]:
        """Yield the block's equations, each written `left == right`, in any order and any arrangement."""
        return ()

    def compile(self) -> "Model":
        """Check, reduce and sort the equations of this block and all that it holds."""
        from flowsheet.model.model import compile_block

        return compile_block(self)

    def __rshift__(self, other: Any) -> Any:
        """Connect this block's outlet to a block or a port."""
        connect(self, other)
        return other

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(name for name, _ in members(self))}>"

    def __copy__(self) -> Self:
        # A shallow copy would share its declarations, and with them every later assignment.
        return deepcopy(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), vars(self)

    def __setattr__(self, name: str, value: Any) -> None:
        own = vars(self)
        if name.startswith("_"):
            own[name] = value
        elif ACTIVE.get() is not None:
            raise mistake(
                f"Cannot assign to {name!r} in equations(). Write `yield self.{name} == ...`, or use a local name."
            )
        elif isinstance(own.get(name), Declaration):
            self._change(name, value, here())
        else:
            self._check_new(name, value)
            own[name] = _adopted(name, value)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if isinstance(getattr(type(self), name, None), property):
                return object.__getattribute__(self, name)  # let the property's own error through
            private = name.startswith("_")
            raise misspelt(name, () if private else self._settable(), "name", "" if private else self._title())

    def _change(self, name: str, value: Any, place: Place) -> None:
        declaration = vars(self)[name]
        if isinstance(value, Holder | Port):
            raise mistake(f"{name!r} takes a value or a variable, not {value!r}.", self._title(), place)
        is_plain = isinstance(declaration._unit, str) and declaration._of is None and not declaration._overrides
        if isinstance(value, str) and is_plain:
            try:
                magnitude(value, declaration._unit, repr(name))
            except ModelError as error:
                raise mistake(error, self._title(), place) from None
        declaration._override(value, place)

    def _check_new(self, name: str, value: Any) -> None:
        is_member = any(True for _ in within(name, value))
        if isinstance(vars(self).get(name), Holder | Port) and not isinstance(value, Holder | Port):
            raise mistake(f"{name!r} is a block or a port, and cannot be set to {value!r}.", self._title())
        if isinstance(value, type) and issubclass(value, Holder | Port) and self._built and not self._is_option(name):
            raise mistake(f"{name!r} was given the class itself. Write {value.__name__}().", self._title())
        if not self._built or name in vars(self) or self._is_option(name):
            return
        is_part = is_member or isinstance(value, Operand) or (isinstance(value, list | dict) and not value)
        if not (is_part and isinstance(self, Flowsheet)):
            raise mistake(unknown(name, self._settable(), "name"), self._title())

    def _is_option(self, name: str) -> bool:
        if name.startswith("_") or not hasattr(type(self), name):
            return False
        default = getattr(type(self), name)
        return not isroutine(default) and not isinstance(default, property)

    def _settable(self) -> list[str]:
        own = [name for name in vars(self) if not name.startswith("_")]
        return list(dict.fromkeys(own + [name for name in dir(type(self)) if self._is_option(name)]))

    def _title(self) -> str:
        scope = ACTIVE.get()
        if isinstance(scope, Scope) and (node := scope.tree.owners.get(self)) is not None:
            return node.title
        return f"block {self._label!r} ({type(self).__name__})" if self._label else f"block {type(self).__name__}"


def _is_value(value: Any) -> bool:
    return value is not None and not isroutine(value) and not isinstance(value, property | Holder | Port)


def _pairs(template: Any, copy: Any) -> Mapping[int, Any]:
    """The entries of a deepcopy memo that lead from a class's declaration or port to an instance's."""
    pairs = {id(template): copy}
    if isinstance(template, Port) and isinstance(copy, Port):
        pairs.update({id(variable): vars(copy).get(name) for name, variable in template._variables().items()})
    return pairs


class Flowsheet(Block):
    """A block that takes new blocks, declarations and named expressions by assignment, at any time."""

    def connect(self, first: Any, second: Any, *others: Any) -> None:
        """Connect ports or blocks, as `first >> second >> ...` does."""
        for source, target in pairwise((first, second, *others)):
            connect(source, target)
