"""Which block's variables another block follows."""

from collections import defaultdict

from flowsheet.compiler.structure import Structure
from flowsheet.language.flat import Connection


def ties_between_blocks(structure: Structure) -> list[Connection]:
    """From a block's variable to one of another block, also by way of the variables of a flowsheet that holds both."""

    def in_block(path: str) -> tuple[str, str]:
        block, _, name = path.rpartition(".")
        if block not in structure.blocks:  # a port's variable
            block, _, port = block.rpartition(".")
            name = f"{port} {name}".strip()
        return block, name

    def holds(outer: str, inner: str) -> bool:
        return not outer or inner == outer or inner.startswith(f"{outer}.")

    followed = defaultdict(list)
    for tie in structure.ties:
        followed[tie.target].append(tie.source)
    found = []
    for target in list(followed):
        block, _ = in_block(target)
        sources = list(dict.fromkeys(followed[target])) if block else []
        for source in sources:  # grows while it is read
            owner, name = in_block(source)
            if holds(owner, block):
                sources += [one for one in followed.get(source, []) if one not in sources]
            elif not holds(block, owner):
                found.append(Connection(f"{owner}.{name}", f"{block}.{in_block(target)[1]}", True))
    return list(dict.fromkeys(found))
