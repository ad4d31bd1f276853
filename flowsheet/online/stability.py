"""A check after a run that an explicit step was stable where the plant went."""

import logging
from collections.abc import Mapping

import numpy as np

from flowsheet.compiler.system import Signal
from flowsheet.discrete.stiffness import RK4_REACH, fastest_rate
from flowsheet.model.values import Array
from flowsheet.online.algorithm import Algorithm
from flowsheet.records.record import Record

_ROWS = 12


def warn_if_unstable(algorithm: Algorithm, record: Record, inputs: Mapping[str, Array] | None = None) -> None:
    """Look at some rows of `record`. A state or input that it lacks, also as an estimate, has its declared value."""
    system, substeps = algorithm._system, algorithm._rk4_substeps
    if not substeps or system.algebraics:
        return
    rows = np.unique(np.linspace(0, len(record) - 1, _ROWS).astype(int))

    def along(signal: Signal) -> Array:
        for source, name in ((record, signal.name), (record, signal.name + ".estimate"), (inputs or {}, signal.name)):
            if name in source:
                return source[name][rows]
        return np.full(rows.size, signal.value)

    x, u = (
        np.reshape([along(signal) for signal in part], (-1, rows.size)).T for part in (system.states, system.inputs)
    )
    p, time = algorithm._view(algorithm._parameters), record.time[rows]
    rates = np.array([fastest_rate(system, [(x[k], np.empty(0), u[k], p, time[k])]) for k in range(rows.size)])
    # One such row may be a passing moment, as when a tank runs empty.
    if (unstable := np.flatnonzero(rates * algorithm.dt > RK4_REACH * substeps)).size > 1:
        logging.getLogger("flowsheet").warning(
            f"{type(algorithm).__name__}: by time {time[unstable[0]]:g} the model has become too stiff for its step "
            f"(rk4, substeps={substeps}), so its predictions are wrong. Its shortest time constant falls to "
            f"{1 / rates.max():.2g} {system.time_unit}. Build it with integrator='radau5'."
        )
