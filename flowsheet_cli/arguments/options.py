"""The arguments and flags that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

CaseName = Annotated[str, Argument(metavar="CASE", help="A case file, or the name of a bundled case.")]
Parameters = Annotated[Path | None, Option(metavar="FILE", help="Take values and noise levels from this saved fit.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FOLDER", help="Where to write. By default a new folder in results/.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Let --output name a folder with files, and replace namesakes.")]
Speed = Annotated[float, Option(metavar="FACTOR", help="How many times faster than real time the served plant runs.")]

Columns = Annotated[list[str] | None, Option(metavar="NAME=COLUMN", help="The column that holds a name of the model.")]
Inputs = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A constant for an input with no column.")]
Validation = Annotated[Path | None, Option(metavar="LOG", help="Another log, on which to test the result.")]
ValidationColumns = Annotated[
    list[str] | None,
    Option(metavar="NAME=COLUMN", help="Its columns, if they differ. Alone, they are sought in the first log."),
]

# Each keyword of `read_record`: its value's name, whether the flag can be repeated, and its help.
READING = {
    "time": ("COLUMN", True, "The time column; twice for a date and a time of day."),
    "time_unit": ("UNIT", False, "The unit of elapsed time, and of a bare --dt."),
    "dt": ("TIME", False, "The interval between rows, if there is no time column."),
    "date_order": ("ORDER", False, "dmy, mdy or ymd."),
    "timezone": ("ZONE", False, "The zone of timestamps that state none."),
    "names": ("A,B,...", False, "A name for every column, in place of the header."),
    "units": ("COLUMN=UNIT", True, "A unit that the file lacks or has wrong."),
    "tag": ("COLUMN", False, "The column that names each row's signal, in long form."),
    "missing": ("[COLUMN=]VALUE", True, "What a dead sensor reads."),
    "good": ("CODE", True, "A quality code that means a good value."),
    "decimal": ("MARK", False, "The decimal mark, a point or a comma."),
    "separator": ("CHARACTER", False, "What separates cells; also 'tab' or 'space'."),
    "encoding": ("NAME", False, "The code page, such as cp1251."),
    "sheet": ("NAME", False, "The sheet of a workbook."),
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Declare a flag for each reading option, to arrive in the command's `**reading`."""
    *own, _ = inspect.signature(command).parameters.values()
    for name, (value, repeated, text) in READING.items():
        flag = Option(f"--{name.replace('_', '-')}", metavar=value, help=text)
        command.__annotations__[name] = kind = Annotated[list[str] | None if repeated else str | None, flag]
        own.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
    vars(command)["__signature__"] = inspect.Signature(own)
    return command
