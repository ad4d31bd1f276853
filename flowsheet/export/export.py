"""Stand-alone C for a model, an estimator and a controller."""

import os
from pathlib import Path
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.options import positive
from flowsheet.export.folder import write_files
from flowsheet.export.parts import algorithm_part, estimator_part, model_part
from flowsheet.export.text import prefix
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import number
from flowsheet.online.controller import Controller
from flowsheet.online.estimator import Estimator


def export_c(
    path: PathLike,
    *,
    model: Model | None = None,
    dt: Any = None,
    estimator: Estimator | None = None,
    controller: Controller | None = None,
    name: str | None = None,
) -> Path:
    """Write C99 that needs no heap and no library but libm into the folder `path`, and return that folder.

    model:      gives its right-hand side, its step over `dt`, and their Jacobians. `dt` defaults to the estimator's,
                the controller's, or a discrete model's sample time.
    estimator, controller: start in C from the memory and tuning that they have now, and are left as they are.
    name:       starts every C symbol and names the header. By default it is the model's, in lower case.

    `make check` in the folder builds the code and replays a run recorded in Python. An earlier export of the same name
    is replaced, but if any other or edited file is in the way, DataError is raised and nothing is written.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The first argument is the folder, as in export_c('build/plant', model=model); got {path!r}.")
    for role, given, kind in (("estimator", estimator, Estimator), ("controller", controller, Controller)):
        if given is not None and not isinstance(given, kind):
            raise ModelError(f"The {role} must be one of flowsheet's {role}s, got a {type(given).__name__}.")
    parts = {"estimator": estimator_part(estimator)} if estimator is not None else {}
    if controller is not None:
        parts["controller"] = algorithm_part(controller)
    if model is not None:
        system = system_of(model)
        if dt is None:
            alike = [part.dt for part in parts.values() if part.system.time_unit == system.time_unit]
            dt = alike[0] if alike else system.sample_time
        parts["model"] = model_part(system, None if dt is None else positive("dt", number(dt, system.time_unit, "dt")))
    elif not parts:
        raise ModelError("There is nothing to export. Give a model, an estimator, a controller, or several.")
    elif dt is not None:
        raise ModelError("dt is for the step of `model`. An estimator or controller has its own.")
    name = prefix(name, next(iter(parts.values())).system.name)

    from flowsheet.export.files import render  # Jinja is slow to import

    write_files(Path(path), name, render(name, parts))
    return Path(path)
