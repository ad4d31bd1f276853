"""A steady state far from the start, found a block at a time as a sequential-modular simulator does."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.system import System, names_of
from flowsheet.model.newton import Equations, Root
from flowsheet.model.values import Array

_SWEEPS = 4

Indices = NDArray[np.intp]


def from_the_feeds(system: System, equations: Equations, guess: Array, data: Array) -> Iterator[Root]:
    """Attempts at the whole, each after every block in turn has come to rest between its neighbours; then by relaxing.

    The unknowns and the equations begin with the states and the algebraic loops, and any specifications follow.
    """
    count, values = len(system.states), guess.copy()
    groups = _groups(system, equations)
    for _ in range(_SWEEPS if len(groups) > 1 else 0):
        before = values.copy()
        for rows, columns in groups:
            part = equations.part(rows, columns, values)
            root = part.newton(values[columns], data)
            if not root.converged:
                root = part.relax(values[columns], data, int((rows < count).sum()))
            if root.converged:
                values[columns] = root.values
        if np.allclose(values, before):
            break
        yield equations.newton(values, data)
    yield equations.relax(guess, data, count)


def _groups(system: System, equations: Equations) -> list[tuple[Indices, Indices]]:
    """The equations and the unknowns of each of the plant's own blocks, with its states first."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    steps = system.structure.steps if system.structure else ()
    count, size = len(system.states), len(system.states) + len(system.algebraics)
    origins = {step.unknown: step.origin.block for step in steps}
    names = names_of(system.states + system.algebraics)
    owners = [name.partition(".")[0] for name in names]
    blocks = [
        origins.get(f"der({name})" if row < count else name, name).partition(".")[0] for row, name in enumerate(names)
    ]
    blocks[:count] = [
        owner if "." in name else block for name, owner, block in zip(names, owners, blocks[:count], strict=False)
    ]
    # The equations of a loop are in no particular order, so each is paired with an unknown, of its own block if it can.
    loops = equations.pattern().tocsr()[count:size, count:size].tocoo()
    loops.data = np.array(
        [1.0 + (blocks[count + i] != owners[count + j]) for i, j in zip(loops.row, loops.col, strict=True)]
    )
    paired = np.arange(size)
    if loops.nnz:
        rows, columns = min_weight_full_bipartite_matching(loops.tocsr())
        paired[count + rows] = count + columns
    members = defaultdict(list)
    for row, block in enumerate(blocks):
        members[block].append(row)
    order = {block: place for place, block in enumerate(system.structure.blocks if system.structure else ())}
    return [
        (np.array(members[block]), paired[members[block]]) for block in sorted(members, key=lambda b: order.get(b, -1))
    ]
