"""The fields of the exported struct."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from flowsheet.compiler.system import System
from flowsheet.export.assembly import group_of
from flowsheet.export.parts import Part
from flowsheet.export.text import identifiers
from flowsheet.program.program import Program
from flowsheet.program.slots import Slot

_MATRICES = ("covariance", ".A", ".B", "_A", "_B", "_preview")  # arrays even if a size happens to be one


@dataclass(frozen=True)
class Field:
    """A public slot: one number, a struct with a member for each of the user's names, or a matrix."""

    slot: Slot
    system: System

    @property
    def part(self) -> str:
        return self.slot.name.partition(".")[0]

    @property
    def name(self) -> str:
        return self.slot.name.partition(".")[2]

    @property
    def group(self) -> str | None:
        return group_of(self.slot)

    @cached_property
    def form(self) -> str:
        if self.slot.shape[1] > 1 or self.slot.name.endswith(_MATRICES):
            return "matrix"
        return "struct" if self.slot.labels else "number" if self.slot.size == 1 else "vector"

    @cached_property
    def members(self) -> list[str]:
        return identifiers(self.slot.labels)

    def path(self, entry: int) -> str:
        """How C refers to an entry, from the instance."""
        column, row = divmod(entry, self.slot.shape[0])
        if self.form == "struct":
            return f"{self.slot.name}.{self.members[row]}"
        return self.slot.name + {"number": "", "vector": f"[{row}]", "matrix": f"[{column}][{row}]"}[self.form]

    def remark(self, row: int) -> str:
        """The name, unit and description of a struct's member, as far as the member does not say them."""
        label, units = self.slot.labels[row], self.slot.units
        unit = re.sub(r"\((\w+)\)", r"\1", units[row]) if units else ""
        # The description of a variable would mislead beside its weight or limit.
        described = label in self.system.positions and (self.group != "tuning" or self.name == "parameters")
        description = self.system.signal(label).description if described else ""
        return " ".join(filter(None, [label * (label != self.members[row]), unit and f"[{unit}]", description]))


def public_fields(program: Program, parts: Mapping[str, Part]) -> dict[str, Field]:
    """By slot. They fill the start of the program's array, in this order."""
    shown = [slot for slot in program.slots.values() if group_of(slot)]
    return {slot.name: Field(slot, parts[slot.name.partition(".")[0]].system) for slot in shown}
