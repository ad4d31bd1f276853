"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

CaseName = Annotated[str, Argument(metavar="CASE", help="A case file, or the name of a bundled case.")]
Parameters = Annotated[Path | None, Option(metavar="FILE", help="Take values and noise levels from this saved fit.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FOLDER", help="Where to write. By default a new folder in results/.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Let --output name a folder with files, and replace namesakes.")]
