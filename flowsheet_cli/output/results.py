"""A command's results: printed as they come, and written to a folder with their report."""

import itertools
import re
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

from flowsheet import DataError, Record
from flowsheet.common.files import write_atomically
from flowsheet.records.plots import render
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.study import Section
from flowsheet_cli.output.grids import grids_of
from flowsheet_cli.output.report import Shown, page
from flowsheet_cli.output.terminal import say, show, warnings_so_far

_ROOT = Path("results")
_LONGEST_NAME = 60
_MOST_LISTED = 8


def require_free(output: Path | None, overwrite: bool) -> None:
    """Refuse a folder that holds anything, before the work starts."""
    if output is None:
        return
    for path in (output, *output.parents):
        if path.exists() and not path.is_dir():
            raise DataError(f"{path} is a file. --output needs a folder.")
    if not overwrite and output.exists() and any(output.iterdir()):
        raise DataError(f"{output} is not empty. Name another folder, or add --overwrite.")


class Results:
    """A context that ends by writing the report, also of the sections that were done before a failure."""

    def __init__(self, case: Case, name: str, output: Path | None, facts: Mapping[str, object]) -> None:
        self._case, self._name, self._output = case, name, output
        self.facts = {key: value for key, value in facts.items() if value}
        self.sections: list[Shown] = []
        self._files: list[str] = []

    @cached_property
    def folder(self) -> Path:
        """Made on first use. Without --output it is a new one, also when two commands start together."""
        if self._output:
            return self._output
        _ROOT.mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = _ROOT / (self._name if number == 1 else f"{self._name}-{number}")
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
        return folder

    def path(self, caption: str, suffix: str) -> Path:
        """A place for one more file, named after its caption."""
        stem = re.sub(r"\W+", "-", caption.casefold())[:_LONGEST_NAME].strip("-") or "result"
        names = (f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))
        self._files.append(next(name for name in names if name not in self._files))
        return self.folder / self._files[-1]

    def save_record(self, name: str, record: Record) -> None:
        record.to_csv(self.path(name, ".csv"))

    def add(self, section: Section) -> None:
        """Print a section, and write its figures and, for a study, its tables."""
        say(f"\n{section.title}", "bold")
        paragraphs = [" ".join(part.split()) for part in re.split(r"\n\s*\n", section.text) if part.strip()]
        for paragraph in paragraphs:
            say(f"{paragraph}\n")
        grids, images = grids_of(section), {}
        for grid in grids:
            show(grid)
            if self._case.study:
                write_atomically(self.path(grid.caption or section.title, ".csv"), grid.to_csv())
        for caption, figure in section.figures.items():
            images[str(caption)] = render(figure, "png")
            write_atomically(self.path(str(caption) or section.title, ".png"), images[str(caption)])
            if pyplot := sys.modules.get("matplotlib.pyplot"):
                pyplot.close(figure)
        self.sections.append(Shown(section.title, paragraphs, grids, images))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.sections:
            unfinished = ["The command stopped early, so this report is incomplete."] * bool(kind)
            content = page(self._case, self.facts, [*unfinished, *warnings_so_far()], self.sections)
            write_atomically(self.path("report", ".html"), content)
        if written := [name for name in self._files if (self.folder / name).is_file()]:
            names = written if len(written) <= _MOST_LISTED else [f"{written[-1]} and {len(written) - 1} more files"]
            say(f"Results are in {self.folder}: {', '.join(names)}")
