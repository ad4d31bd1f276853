"""Blocks made from a function, for tests that need many small models."""

from flowsheet import Block
from flowsheet.compiler.system import column_of
from flowsheet.model.model import system_of


def block(equations, **declarations):
    """A block with these declarations; `equations` takes the block."""
    return type("Example", (Block,), {"equations": equations, **declarations})()


def system(equations, **declarations):
    return system_of(block(equations, **declarations).compile())


def start(compiled, **values):
    """The declared (x, z, u, p, t), with some values replaced."""
    groups = compiled.states, compiled.algebraics, compiled.inputs, compiled.parameters
    return [[values.get(s.name, v) for s, v in zip(group, column_of(group), strict=True)] for group in groups] + [0.0]


def read(compiled, **values):
    """Every variable at the declared start, with some values replaced."""
    return dict(zip(compiled.positions, compiled.outputs(*start(compiled, **values)).nonzeros(), strict=True))
