"""The whole state of a model with events or dead times: what the caller gives, and what the controller remembers."""

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.choice import discretize
from flowsheet.discrete.sampling import Sampled
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.guards import all_finite
from flowsheet.program.operations import Operation, when
from flowsheet.program.slots import Symbol


def whole_state(frame: ControlFrame, model: System, form: Sampled) -> tuple[Symbol, list[Operation]]:
    """Its slot, and the operations that bring it up to date after the frame's `screen`.

    The hidden states come from the last sample's by the model's step, with the moves as they were applied.
    """
    if not form.primed:
        return frame.state, []
    program, system, count = frame.program, form.system, frame.state.numel()
    state = program.declare("whole_state", "memory", column_of(system.states))
    before = program.declare("last_inputs", "memory", np.full(len(system.inputs) + 1, np.nan))  # and the time
    z, fresh = program.declare("last_algebraics", "memory", frame.start.z), program.scratch("unprimed")
    inputs = frame.all_inputs(frame.previous, before[frame.unmoved, 0])
    reached, solved, _ = discretize(system, frame.dt).advance(state, z, inputs, frame.parameters, before[-1], frame.dt)
    good = all_finite(reached, solved, before)
    given = ca.if_else(frame.usable, frame.state, reached[:count])
    values = {
        state: ca.if_else(good, ca.vertcat(given, reached[count:]), state),
        z: ca.if_else(good, solved, z),
        before: ca.if_else(ca.logic_or(good, frame.usable), ca.vertcat(frame.good_inputs, frame.good_time), np.nan),
        fresh: frame.usable * (1 - good),
    }
    guess = column_of(model.algebraics)
    primed = form.primed.values(frame.state, guess, frame.good_inputs, frame.parameters, frame.good_time)[0]
    return state, [program.assign("carry", values), when(fresh, program.assign("prime", {state: primed}))]
