"""What the controllers with a fixed law or a fixed linear model share."""

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.compiler.system import System
from flowsheet.model.calls import Point
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.guards import all_finite, clip
from flowsheet.online.status import Status
from flowsheet.program.slots import Assignments


def point_option(point: Point) -> dict[str, list[float]]:
    """A linearisation's point as a checkpoint stores it, rounded so that the same point is found to be the same."""
    return {"point": [float(f"{value:.9g}") for value in (*point.x, *point.u)]}


def require_plain(system: System, name: str) -> None:
    """A law that is designed from the equations alone would ignore events and dead times."""
    if system.hybrid:
        raise ModelError(f"{name} cannot take a model with events or dead times. Use LinearMPC or NMPC.")


def is_augmented(system: System) -> bool:
    """Whether the model has states for disturbances or unknowns, with which its user expects no offset."""
    return bool(system.default_initial_std)


def status_of(frame: ControlFrame, wanted: ca.MX) -> ca.MX:
    """The status of a step whose law asks for `wanted`."""
    beyond = ca.norm_1(wanted != clip(wanted, *frame.input_range)) > 0
    return ca.if_else(all_finite(wanted), beyond * int(Status.SATURATED), int(Status.MODEL_FAILED))


def write_law(frame: ControlFrame, wanted: ca.MX, status: ca.MX, memory: Assignments) -> None:
    """Add the routine "step" for a law that has a `memory`."""
    program = frame.program
    asked, verdict = program.scratch("wanted", wanted), program.scratch("verdict")
    control = program.assign("control", memory | {asked: wanted, verdict: status})
    program.routine("step", [frame.screen, control, frame.close(asked, verdict)])


def without_windup(increment: ca.MX, excess: ca.MX) -> ca.MX:
    """An integral's increment, less what would only add to the `excess` of its output over what can be applied."""
    return increment - clip(excess, ca.fmin(increment, 0), ca.fmax(increment, 0))
