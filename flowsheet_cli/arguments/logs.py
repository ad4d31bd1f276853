"""Read logs for a case, with their columns under the model's names and in its units."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flowsheet import DataError, Model, ModelError, Record, read_record
from flowsheet.common.names import listing, unknown
from flowsheet.loop.performance import MEASURED
from flowsheet.model.values import number
from flowsheet.records.matching import extract, require_column
from flowsheet_cli.analysis.findings import warn
from flowsheet_cli.arguments.flags import pairs_in, reading_options
from flowsheet_cli.cases.case import Case
from flowsheet_cli.output.terminal import stage


@dataclass(frozen=True)
class LogFlags:
    """What the command line says about the logs."""

    columns: Sequence[str] | None
    inputs: Sequence[str] | None
    validation: Path | None
    validation_columns: Sequence[str] | None
    reading: Mapping[str, Any]


class Logs:
    """Each record has the `sensors` and the inputs that its log holds, and the inputs given as constants."""

    def __init__(self, case: Case, model: Model, sensors: Sequence[str], flags: LogFlags) -> None:
        self._case, self._model, self._sensors, self._flags = case, model, sensors, flags
        self._options = reading_options(case.reading, flags.reading)
        self._columns = self._checked(flags.columns, "--columns")
        self._constants = pairs_in(flags.inputs, "--inputs")
        for name in self._constants.keys() - set(model.inputs):
            raise unknown(name, model.inputs, "input in --inputs:")
        with case._blaming("columns"):
            known = {name for other in (model, case.plant, case.model) if other for name in other.variables}
            for name in case.columns.keys() - known:
                raise unknown(name, known, "name in `columns`:")

    def read(self, path: Path) -> Record:
        return self._read(path, self._columns)

    def validation(self, first: Path) -> tuple[str, Record] | None:
        """The data to validate on, if any, with a description."""
        columns = self._checked(self._flags.validation_columns, "--validation-columns")
        if not (self._flags.validation or columns):
            return None
        path = self._flags.validation or first
        description = path.name + f" ({', '.join(columns.values())})" * bool(columns)
        return description, self._read(path, self._columns | columns)

    def _checked(self, given: Sequence[str] | None, flag: str) -> dict[str, str]:
        columns, usable = pairs_in(given, flag), [*self._sensors, *self._model.inputs]
        for name in columns.keys() - set(usable):
            raise ModelError(f"{flag} takes NAME=COLUMN. {unknown(name, usable, 'sensor or input')}")
        return columns

    def _read(self, path: Path, chosen: Mapping[str, str]) -> Record:
        stage(f"Reading {path}")
        log, model = read_record(_files(path), **self._options), self._model
        declared = model.units
        units = {name: declared[name] for name in (*model.inputs, *self._sensors)}
        try:
            columns = {**self._suggested(log, units), **chosen}
            time, found = extract(log, units, time_unit=model.time_unit, columns=columns, optional=units)
        except DataError as error:
            raise DataError(f"{path}: {error}") from error
        if not found.keys() & set(self._sensors):
            raise DataError(
                f"{path} has no column for {listing(self._sensors)}. Its columns are {listing(log.names)}. "
                f"Say which is which, as in columns={{{self._sensors[0]!r}: 'COLUMN'}}."
            )
        for name, text in self._constants.items():
            if name in found:
                warn([f"{path.name} has a column for {name}, so the value in --inputs is not used for it."])
            found.setdefault(name, np.full(len(time), number(text, units[name], f"--inputs {name}")))
        return Record(time, found, units={n: units[n] for n in found}, time_unit=model.time_unit, start=log.start)

    def _suggested(self, log: Record, names: Iterable[str]) -> dict[str, str]:
        """Of the columns that the case offers for a name, the first that this log has."""
        # A simulated run has the truth under the sensor's own name, and only the readings are to be used.
        # In a live log an input's reading is from before that row's move, so there its own name is the one.
        read = [name for name in names if name not in self._model.inputs or name not in log]
        found = {name: name + MEASURED for name in read if name + MEASURED in log}
        for name, offered in self._case.columns.items():
            for column in [offered] if isinstance(offered, str) else offered:
                try:
                    found.setdefault(name, require_column(column, log.names))
                except DataError:
                    continue
        return found


def _files(path: Path) -> Path | list[Path]:
    """`online.csv+lab.csv` names the files of one run, unless a file has that very name."""
    parts = re.split(r"(?<=\.\w{3})\+|(?<=\.\w{4})\+", str(path))
    return path if len(parts) == 1 or os.path.exists(path) else [Path(part) for part in parts]


def describe_log(record: Record) -> str:
    """How long a log is."""
    start = f" from {record.start.isoformat(' ', 'seconds')}" if record.start else ""
    return f"{len(record):,} rows over {record.time[-1] - record.time[0]:.6g} {record.time_unit}{start}"
