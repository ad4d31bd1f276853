"""A case: what a Python file says about one plant."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from flowsheet_cli.common.mistakes import blaming

if TYPE_CHECKING:
    from flowsheet import Loop, Model
    from flowsheet.model.values import Values
    from flowsheet.online.controller import Controller
    from flowsheet.online.estimator import Estimator
    from flowsheet_cli.cases.study import Section
    from flowsheet_cli.live.driver import Driver


@dataclass(frozen=True, repr=False)
class Case:
    """A case file, from `load_case`. `module` has all that it defines, and `title` is its docstring's first line.

    The other fields are the names that the file may set:

    plant, model               what is simulated, and what is fitted and exported; each stands in for the other
    estimator, controller
    dt, sensors, process_noise as `Loop` takes them
    scenario                   the arguments of `Loop.run`
    plot                       the names to plot; a list among them shares a panel
    reading                    options of `read_record`
    columns                    a model's name to its column in a log, or to a list of the columns that it may be in
    ahead                      how far `flowsheet estimate` predicts, to test the estimates
    fitting                    arguments of `estimators.fit`
    study                      a function that yields sections
    nodes                      a name to its OPC UA node, for `flowsheet live` and `serve`
    driver                     a connection to the plant, in place of OPC UA
    """

    name: str
    title: str
    path: Path
    module: ModuleType
    _lines: Mapping[str, int]  # where each name was last set
    plant: Model | None = None
    model: Model | None = None
    estimator: Estimator | None = None
    controller: Controller | None = None
    dt: Any = None
    sensors: Values = field(default_factory=dict)
    process_noise: Values = field(default_factory=dict)
    scenario: Mapping[str, Any] = field(default_factory=dict)
    plot: Sequence[str | Sequence[str]] | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    ahead: Any = None
    fitting: Mapping[str, Any] = field(default_factory=dict)
    study: Callable[[], Iterable[Section]] | None = None
    nodes: Mapping[str, Any] = field(default_factory=dict)
    driver: Driver | None = None

    def _require(self, name: str, command: str) -> Any:
        """The value of a name, or a ModelError which says that `command` needs it."""
        from flowsheet import ModelError

        if (value := getattr(self, name)) is None:
            raise ModelError(
                f"`flowsheet {command}` needs a case that defines `{name}`, and {self.path.name} has none."
            )
        return value

    def loop(self) -> Loop:
        """The plant with its sensors, estimator and controller."""
        from flowsheet import Loop

        plant = self._require("plant", "run")
        with self._blaming("sensors", "process_noise", "controller", "estimator", "dt"):
            parts = (plant, self.estimator, self.controller)
            return Loop(*parts, dt=self.dt, sensors=self.sensors, process_noise=self.process_noise)

    def _blaming(self, *names: str) -> AbstractContextManager[None]:
        """Charge errors to the line of the first of these names that the file sets."""
        return blaming(self.path, next((self._lines[name] for name in names if name in self._lines), None))

    def __repr__(self) -> str:
        return f"<Case {self.name}: {', '.join(name for name in NAMES if getattr(self, name))}>"


_FIELDS = [item.name for item in fields(Case)]
NAMES = tuple(_FIELDS[_FIELDS.index("plant") :])
