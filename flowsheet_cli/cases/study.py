"""What a study yields. The other commands describe their results in the same terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Claim:
    """What a `paper` says about a `subject`, beside `ours`. Both are numbers or text.

    It is marked "holds" or "differs" by `holds`, and "stand-in" if our figure rests on stand-in parameters.
    """

    subject: str
    paper: Any
    ours: Any
    _: KW_ONLY
    holds: bool | None = None
    stand_in: bool = False


@dataclass(frozen=True)
class Section:
    """One part of a report. `text` is plain, and a blank line in it starts a paragraph.

    `tables` and `figures` are by caption. A table is a list of rows, each a mapping from heading to value, or a frame.
    """

    title: str
    text: str = ""
    _: KW_ONLY
    claims: Sequence[Claim] = ()
    tables: Mapping[str, Sequence[Mapping[str, Any]] | DataFrame] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)

    def __post_init__(self) -> None:
        from flowsheet import ModelError

        def rows(table: object) -> bool:
            return isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table)

        def captioned(parts: object, test: Callable[[object], bool]) -> bool:
            return isinstance(parts, Mapping) and all(map(test, parts.values()))

        expected = {
            "title and text are strings": isinstance(self.title, str) and isinstance(self.text, str),
            "claims are a list of Claim": isinstance(self.claims, Sequence)
            and all(isinstance(claim, Claim) for claim in self.claims),
            "tables map a caption to a list of dicts or a DataFrame": captioned(
                self.tables, lambda table: hasattr(table, "to_dict") or rows(table)
            ),
            "figures map a caption to a Matplotlib figure": captioned(self.figures, lambda f: hasattr(f, "savefig")),
        }
        for rule, kept in expected.items():
            if not kept:
                raise ModelError(f"A section's {rule}.")
