"""How a step went. Python gives the names in lower case, and exported C the numbers."""

from enum import IntEnum


class Status(IntEnum):
    """A larger number is graver, so a step reports the largest that applies. The numbers never change."""

    OK = 0
    OUTLIER = 10
    BAD_MEASUREMENT = 20
    TOO_LATE = 30
    MODEL_MISMATCH = 40
    SATURATED = 50
    LIMIT_VIOLATED = 60
    BAD_INPUT = 70
    INACCURATE = 75
    ITERATION_LIMIT = 80
    SINGULAR = 90
    SOLVER_FAILED = 100
    MODEL_FAILED = 110
    BAD_STATE = 120


MEANINGS = {
    Status.OK: "all is well",
    Status.OUTLIER: "a measurement was too far from its prediction, and was left out",
    Status.BAD_MEASUREMENT: "a measurement was infinite or not a number, and was left out",
    Status.TOO_LATE: "a measurement was older than the window for late values, and was left out",
    Status.MODEL_MISMATCH: "the readings keep disagreeing with the model, so a noise level or the model may be wrong",
    Status.SATURATED: "an input limit keeps a set point out of reach",
    Status.LIMIT_VIOLATED: "a soft limit cannot be held",
    Status.BAD_INPUT: "an input, set point or interval was not a usable number, so its last good value was used",
    Status.INACCURATE: "the model could not be integrated accurately enough, so the prediction may be wrong",
    Status.ITERATION_LIMIT: "the solver ran out of iterations, so the fallback was used",
    Status.SINGULAR: "the inputs cannot move the outputs independently here, so the last move was held",
    Status.SOLVER_FAILED: "the solver failed, so the fallback was used",
    Status.MODEL_FAILED: "the model gave NaN or could not be solved, so the fallback was used",
    Status.BAD_STATE: "the state given was not finite, so the fallback was used",
}

# Keyed by what a program's status slot holds, since 10.0 == 10.
STATUS_NAMES: dict[float, str] = {int(status): status.name.lower() for status in Status}
