"""The slots that every estimator has."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.signal import Signal
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.values import Array
from flowsheet.online.noise import Covariance
from flowsheet.program.program import Program
from flowsheet.program.slots import Role, Symbol

Part = TypeVar("Part")


class Piece(NamedTuple, Generic[Part]):
    """What makes an estimate. These slots lie one after the other, so that one copy takes them all."""

    status: Part
    time: Part
    state: Part
    algebraics: Part
    held_inputs: Part
    parameters: Part
    covariance: Part
    innovations: Part
    innovation_std: Part
    verdicts: Part
    nis: Part
    log_likelihood: Part


class Prior(NamedTuple):
    state: Array
    algebraics: Array
    covariance: Array


class EstimatorSlots:
    """The `piece`, each part of which is an attribute too; the signals that the caller writes; and the noise levels.

    Between routines the program leaves its last good inputs in `inputs`, and NaN in `measurements`.
    """

    sampling_time: Symbol | None = None  # if it takes late values

    def __init__(
        self, system: System, dt: float, prior: Prior, sensors: Covariance, noise: Covariance | None, given: int
    ) -> None:
        """The caller writes the first `given` of the system's inputs. Any others are windows on delayed signals."""
        self.system, self.dt, self.prior, self.sensors, self.noise = system, dt, prior, sensors, noise
        self.program, declare, states, inputs = Program(), self.declare, system.states, system.inputs
        read, zeros = [system.signal(name) for name in sensors.names], np.zeros(len(sensors.names))
        u, p, unitless = column_of(inputs), column_of(system.parameters), [Signal(name) for name in sensors.names]
        self.piece = Piece(
            declare("status", "result", 0.0, (), "how the last call went"),
            self.declare_time("time", "memory", 0.0, "the time of the estimate"),
            declare("state", "memory", prior.state, states, "the estimate"),
            declare("algebraics", "memory", prior.algebraics, system.algebraics, "guesses for the algebraic loops"),
            declare("held_inputs", "memory", u, inputs, "the last good inputs"),
            declare("parameters", "tuning", p, system.parameters, "the model's parameters"),
            declare("covariance", "memory", prior.covariance, states, "the covariance of the estimate's error"),
            declare("innovations", "result", zeros, read, "reading minus prediction; 0 without a reading"),
            declare("innovation_std", "result", zeros, read, "the innovations' expected standard deviation"),
            declare("verdicts", "result", zeros, unitless, "each reading was 0 missing, 1 used, 2 an outlier, 3 bad"),
            declare("nis", "result", 0.0, (), "the normalised innovation squared"),
            declare("log_likelihood", "result", 0.0, (), "the log-likelihood of the readings used"),
        )
        self.status, self.time, self.state, self.algebraics, self.held_inputs, self.parameters = self.piece[:6]
        self.covariance, self.innovations, self.innovation_std, self.verdicts = self.piece[6:10]
        self.nis, self.log_likelihood = self.piece[10:]
        # These three lie together too, so that a row of a record is one copy.
        self.inputs = declare("inputs", "signal", u[:given], inputs[:given], "the inputs held over the interval")
        description = "the readings; NaN if missing, and again once used"
        self.measurements = declare("measurements", "signal", zeros + np.nan, read, description)
        self.interval = self.declare_time("interval", "signal", dt, "the time since the last estimate")
        description = "the covariance of the sensors' noise"
        self.sensor_covariance = declare("sensor_covariance", "tuning", sensors.matrix, read, description)
        if noise:
            noisy, description = [system.signal(name) for name in noise.names], "the process noise over one dt"
            self.process_covariance = declare("process_covariance", "tuning", noise.matrix, noisy, description)

    def declare(self, name: str, role: Role, start: ArrayLike, signals: Sequence[Signal], description: str) -> Symbol:
        units = [signal.unit for signal in signals] if np.ndim(start) < 2 else []
        return self.program.declare(name, role, start, labels=names_of(signals), units=units, description=description)

    def declare_time(self, name: str, role: Role, start: float, description: str) -> Symbol:
        return self.program.declare(name, role, start, units=[self.system.time_unit], description=description)
