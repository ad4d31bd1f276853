"""A section's tables in the one form that the terminal, the report and a CSV file are made from."""

import csv
import io
import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from flowsheet_cli.cases.study import Claim, Section

MARKS = {"holds": "green", "differs": "red", "stand-in": "yellow"}

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


@dataclass(frozen=True)
class Grid:
    """`marked` says that the last column holds the marks of claims."""

    caption: str
    headings: list[str]
    rows: list[list[Any]]
    marked: bool = False

    @property
    def texts(self) -> list[list[str]]:
        return [[as_text(cell) for cell in row] for row in self.rows]

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold only numbers."""
        return [
            all(row[column] is None or _is_number(row[column]) for row in self.rows)
            for column in range(len(self.headings))
        ]

    def to_csv(self) -> str:
        """Numbers in full, and text that a spreadsheet cannot take for a formula."""

        def stored(cell: object) -> object:
            if _is_number(cell):
                return cell
            return f"'{text}" if _FORMULA.match(text := as_text(cell)) else text

        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(map(stored, row) for row in (self.headings, *self.rows))
        return file.getvalue()


def grids_of(section: Section) -> list[Grid]:
    """The section's claims, then its tables."""
    claims = [[claim.subject, claim.paper, claim.ours, _mark(claim)] for claim in section.claims]
    grids = [Grid("", ["subject", "paper", "ours", "mark"], claims, marked=True)]
    grids += [_grid(str(caption), table) for caption, table in section.tables.items()]
    return [grid for grid in grids if grid.rows]


def as_text(cell: object) -> str:
    """A value to four significant digits."""
    if hasattr(cell, "tolist"):
        cell = cell.tolist()
    if isinstance(cell, list | tuple):
        return ", ".join(map(as_text, cell))
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return "" if math.isnan(cell) else f"{cell:.0f}" if 1e4 <= abs(float(cell)) < 1e7 else f"{cell:.4g}"
    return "" if cell is None else str(cell)


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _mark(claim: Claim) -> str:
    verdict = [] if claim.holds is None else ["holds" if claim.holds else "differs"]
    return ", ".join(verdict + ["stand-in"] * bool(claim.stand_in))


def _grid(caption: str, table: Any) -> Grid:
    if hasattr(table, "to_dict"):
        labelled = any(table.index.names) or table.index.dtype.kind != "i"
        table = (table.reset_index() if labelled else table).to_dict("records")
    headings = list(dict.fromkeys(heading for row in table for heading in row))
    return Grid(caption, list(map(as_text, headings)), [[row.get(heading) for heading in headings] for row in table])
