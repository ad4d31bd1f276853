"""The compiled model."""

from typing import Any

from flowsheet.compiler.system import System, names_of


class Model:
    """A compiled, immutable model."""

    def __init__(self, system: System) -> None:
        self._system = system

    @property
    def states(self) -> tuple[str, ...]:
        return names_of(self._system.states)

    @property
    def inputs(self) -> tuple[str, ...]:
        return names_of(self._system.inputs)

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_of(self._system.parameters)

    @property
    def variables(self) -> tuple[str, ...]:
        return names_of(self._system.variables)

    @property
    def time_unit(self) -> str:
        return self._system.time_unit


def system_of(model: Model) -> System:
    """The equations behind a model."""
    return model._system


def compile_block(block: Any) -> Model:
    """What `Block.compile` does."""
    from flowsheet.compiler.pipeline import compile_flat
    from flowsheet.language.flatten import flatten

    return Model(compile_flat(flatten(block)))
