"""The stream table at a point, and how well mass and energy close round each block."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import NamedTuple

from flowsheet.compiler.system import System
from flowsheet.language.flat import STREAM_QUANTITIES, Stream
from flowsheet.language.fluid import BASES


class Carried(NamedTuple):
    """One stream in SI units. What its fluid does not have is NaN."""

    stream: Stream
    flow: float
    mass: float
    energy: float
    temperature: float
    pressure: float
    vapour_fraction: float
    composition: dict[str, float]


@dataclass
class Balance:
    """What enters and leaves a block, or one circuit of it, in `unit`."""

    block: str
    unit: str
    entering: list[float] = field(default_factory=list)
    leaving: list[float] = field(default_factory=list)
    supplied: float = 0.0

    @property
    def gap(self) -> float:
        return sum(self.entering) + self.supplied - sum(self.leaving)

    @property
    def share(self) -> float:
        """The gap as a share of the largest term."""
        return abs(self.gap) / (max(map(abs, [*self.entering, *self.leaving, self.supplied])) or 1.0)


def streams_at(system: System, values: Mapping[str, float]) -> list[Carried]:
    """`values` has every variable."""
    if system.structure is None:
        return []
    accounts = system.structure.accounts
    numbers = iter(accounts.carried({"time": 0.0, **values})[:, 0].tolist())
    return [
        Carried(stream, *(next(numbers) for _ in STREAM_QUANTITIES), {name: next(numbers) for name in stream.species})  # type: ignore[call-arg]
        for stream in accounts.streams
    ]


def balances_at(system: System, values: Mapping[str, float]) -> tuple[list[Balance], list[Balance]]:
    """Those of matter and of energy, for each block that streams both enter and leave.

    Matter is counted by mass, or as the fluid is where that has no known mass.
    """
    if system.structure is None:
        return [], []
    matter: dict[tuple[str, str], Balance] = {}
    energy: dict[str, Balance] = {}
    densities = defaultdict[str, float](lambda: 1.0)  # what a unit of each block's flow counts for
    for one in streams_at(system, values):
        amount, unit = (one.mass, "kg/s") if isfinite(one.mass) else (one.flow, BASES[one.stream.basis].flow)
        for port, circuit, side in zip(
            (one.stream.source, one.stream.target), one.stream.circuits, ("leaving", "entering"), strict=True
        ):
            if port:
                block = port.rpartition(".")[0]
                label = f"{block} ({circuit})" if circuit else block
                getattr(matter.setdefault((block, circuit), Balance(label, unit)), side).append(amount)
                getattr(energy.setdefault(block, Balance(block, "W")), side).append(one.energy)
                densities[block] = amount / one.flow if one.flow and not circuit else densities[block]
    accounts = system.structure.accounts
    supplies = accounts.supplied({"time": 0.0, **values}).reshape(-1, 2).tolist()
    for block, (heat, flow) in zip(accounts.supplied_to, supplies, strict=True):
        if block in energy:
            energy[block].supplied += heat
        if (block, "") in matter:
            matter[block, ""].supplied += flow * densities[block]
    return _passing(list(matter.values())), _passing(list(energy.values()))


def _passing(balances: list[Balance]) -> list[Balance]:
    return [one for one in balances if one.entering and one.leaving and isfinite(one.gap)]
