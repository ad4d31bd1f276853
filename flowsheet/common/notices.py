"""Warnings about a call, which name the line of the user's program that made it."""

import logging
import sys
from types import FrameType

from flowsheet.common.keywords import OUR_FOLDERS

_COMMAND = OUR_FOLDERS[0].rstrip("/\\") + "_cli"


def warn(message: str) -> None:
    """Log a warning. Under the command there is no such line."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename.startswith(OUR_FOLDERS):
        frame = frame.f_back
    file = frame.f_code.co_filename if frame else _COMMAND
    place = f"\n  in {file}:{frame.f_lineno}" if frame and not file.startswith(_COMMAND) else ""
    logging.getLogger("flowsheet").warning("%s%s", message, place)
