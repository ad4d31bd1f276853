"""The check that no routine can read a scratch slot before it has written it."""

from collections.abc import Mapping, Sequence

from flowsheet.program.operations import Call, Operation, Repeat, walk
from flowsheet.program.slots import Slot


def check_reads(routine: str, operations: Sequence[Operation], slots: Mapping[str, Slot]) -> None:
    """What a Repeat writes counts afterwards only if it must have run: if its flag was set to a constant."""

    def follow(operations: Sequence[Operation], unwritten: set[str], raised: set[str]) -> None:
        for operation in operations:
            if early := unwritten.intersection(operation.reads):
                reader = operation.function.name() if isinstance(operation, Call) else type(operation).__name__
                raise ValueError(f"In {routine!r}, {reader} can read {', '.join(sorted(early))} before it is written.")
            if isinstance(operation, Repeat):
                follow(operation.body, unwritten if operation.flag in raised else set(unwritten), set(raised))
            unwritten.difference_update(operation.writes)
            raised.difference_update(*(part.writes for part in walk([operation])))
            raised.update(operation.raises if isinstance(operation, Call) else ())

    follow(operations, {name for name, slot in slots.items() if slot.role == "scratch" and slot.size}, set())
