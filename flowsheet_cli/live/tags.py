"""The names under which a loop and its plant exchange values."""

from collections.abc import Collection, Iterable

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.common.options import positive
from flowsheet.common.signal import Signal
from flowsheet.common.units import conversion
from flowsheet.loop.loop import Loop
from flowsheet.loop.performance import SETPOINT
from flowsheet.model.model import system_of

MOVE = ".move"
ENABLE, HEARTBEAT, TIME = "live.enable", "live.heartbeat", "live.time"


class Tags:
    """`sensors` and `manipulated` must be read. `disturbances`, `setpoints` and the enable switch may be."""

    def __init__(self, loop: Loop, speed: float = 1.0) -> None:
        if not isinstance(loop, Loop):
            raise ModelError(f"Expected a Loop, got a {type(loop).__name__}.")
        estimator, controller, cycle = loop.estimator, loop.controller, loop._cycle
        if estimator:
            self.sensors = tuple(estimator.sensors)
        elif controller:
            self.sensors = controller._reads
        else:
            raise ModelError("A live run needs an estimator or a controller.")
        self.manipulated = cycle.manipulated
        self.disturbances = tuple(name for name in cycle.inputs if name not in self.manipulated)
        self.setpoints = tuple(name + SETPOINT for name in controller.tracked) if controller else ()
        self.needed = tuple(dict.fromkeys(self.sensors + self.manipulated))
        self.dt = loop._dt
        self.time_unit = loop.plant.time_unit
        self.speed = positive("speed", speed)
        self.pace = self.speed / conversion(self.time_unit, "s")[0]  # model time in a real second

        models = [part.model for part in (controller, estimator) if part] + [loop.plant]
        self._systems = [system_of(model) for model in models]
        self.signals = {name: self.signal(name) for name in (*self.needed, *self.disturbances)}
        self.signals |= {name: self.signal(name.removesuffix(SETPOINT)) for name in self.setpoints}
        self.signals |= {name + MOVE: self.signals[name] for name in self.manipulated}
        self.signals |= {name: Signal(name) for name in (ENABLE, HEARTBEAT)}

    def signal(self, name: str) -> Signal:
        """A variable as the first of the loop's models that has it declares it."""
        return next(system.signal(name) for system in self._systems if name in system.positions)

    def check(self, names: Iterable[str], what: str) -> None:
        """A variable that the loop has no use for may be there, so that one map serves several estimators."""
        for name in names:
            if name not in self.signals and not any(name in system.positions for system in self._systems):
                raise unknown(name, self.signals, f"name in {what}:")

    def check_complete(self, names: Collection[str], what: str) -> None:
        self.check(names, what)
        if absent := [name for name in self.needed if name not in names]:
            raise ModelError(f"Add {listing(absent)} to {what}: every sensor and manipulated input must be read.")

    def scale(self, name: str, unit: str) -> tuple[float, float]:
        """(scale, offset) from a value in the plant's `unit` to one in the model's."""
        own = self.signals[name].unit
        try:
            if unit and not own:
                raise ModelError(f"the model declares no unit for it, so {unit!r} cannot be converted.")
            return conversion(unit, own)
        except ModelError as error:
            raise ModelError(f"The unit of {name!r}: {error}") from error
