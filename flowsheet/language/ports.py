"""Ports, through which blocks are connected."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, cast

from flowsheet.expressions.context import Place, active, here, misspelt, mistake
from flowsheet.expressions.expression import Expression
from flowsheet.expressions.functions import symbolic
from flowsheet.language.declarations import Variable
from flowsheet.language.fluid import Fluid


class PortScope(Protocol):
    """What a port asks of the model being flattened."""

    fluids: "dict[StreamPort, Fluid]"

    def is_connected(self, port: "Port") -> bool: ...
    def back_pressure(self, outlet: "Port") -> Expression | None: ...
    def enthalpy(self, temperature: Variable) -> Expression: ...


def _scope(what: str) -> PortScope:
    return cast(PortScope, active(what))


class PortVariable(Variable):
    """A variable of a port. A stream's gets its size, and its unit if it states none, from the fluid."""


class Port:
    """A set of variables that a connection joins to those of another port."""

    _kind: ClassVar[str]
    _names: ClassVar[tuple[str, ...]]
    flow: Any

    def __init__(self, units: dict[str, Any], optional: bool) -> None:
        for name, unit in units.items():
            if not isinstance(unit, str):
                raise mistake(f"A port's {name}= is a unit, written as a text; got {unit!r}.")
            variable = self.__dict__[name] = PortVariable(_GUESSES.get(name), unit)
            variable._label = name
        self._optional = optional
        self._place = here()
        self._label = ""
        self._taken: Place | None = None  # where it was last connected
        # Only the later end remembers a connection, so that copying a long chain does not recurse along it.
        self._links: tuple[tuple[Port, Place], ...] = ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._label}>"

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_"):
            self.__dict__[name] = value
        elif name in self._names:
            self.__dict__[name]._override(value, here())
        else:
            raise misspelt(name, self._names, f"variable of {type(self).__name__}")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            known = () if name.startswith("_") else [key for key in dir(self) if not key.startswith("_")]
            raise misspelt(name, known, f"variable of {type(self).__name__}")

    def __rshift__(self, other: Any) -> Any:
        from flowsheet.language.wiring import connect

        connect(self, other)
        return other

    @property
    def connected(self) -> bool:
        """Whether anything is connected to the port. For use in equations()."""
        return _scope(f"Whether {self._label!r} is connected").is_connected(self)

    def _variables(self) -> dict[str, Variable]:
        return {name: self.__dict__[name] for name in self._names}

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.__dict__.update({name: variable._copy() for name, variable in self._variables().items()})
        return twin


_GUESSES = {"temperature": "298.15 K", "pressure": "101325 Pa"}


class StreamPort(Port):
    """One end of a one-way stream."""

    _kind = "stream"
    _names = ("flow", "composition", "temperature", "pressure", "enthalpy", "vapour_fraction")
    composition: Any
    temperature: Any
    pressure: Any
    vapour_fraction: Any

    def __init__(
        self,
        *,
        flow: str = "",
        composition: str = "",
        temperature: str = "",
        fluid: Fluid | Callable[[Any], Fluid] | None = None,
        circuit: str = "",
        optional: bool = False,
        pressure: str = "",
        back_pressure: str = "",
    ) -> None:
        units = {"flow": flow, "composition": composition, "temperature": temperature, "pressure": pressure}
        units |= {"enthalpy": "", "vapour_fraction": ""}
        super().__init__(units, optional)
        self._back_pressure = back_pressure
        if not (fluid is None or isinstance(fluid, Fluid) or callable(fluid)):
            raise mistake(f"A port's fluid is a Fluid, or a function from one Fluid to another; got {fluid!r}.")
        self._fluid = fluid
        self._circuit = circuit

    @property
    def fluid(self) -> Any:
        """The Fluid that reaches the port. For use in equations()."""
        return _scope(f"The fluid at {self._label!r}").fluids[self]

    @property
    def enthalpy(self) -> Any:
        """The enthalpy in J per m^3, kg or mol. Only a real fluid's is a variable; any other's is a formula."""
        return _enthalpy(self.temperature)


@symbolic
def _enthalpy(temperature: Variable) -> Expression:
    return _scope("A stream's enthalpy").enthalpy(temperature)


class Inlet(StreamPort):
    """Where a stream enters a block, with its `flow`, `composition` (by species), `temperature` and `enthalpy`.

    On a real fluid it also has a `pressure`, which is absolute, and a `vapour_fraction`.

    flow, composition, temperature, pressure: the units in which the block sees them; by default the fluid's SI units.
    fluid: the fluid at this port, or a function that gives it from the fluid at the block's other ports.
    circuit: a name that sets apart the ports of one fluid, in a block that holds several.
    optional: whether it may stay unconnected, with no flow.
    back_pressure: the name of the block's pressure, if that is what a valve upstream discharges against; or the name
        of the outlet through which the pressure downstream reaches back.
    """


class Outlet(StreamPort):
    """Where a stream leaves a block. It may stay unconnected. The options are those of `Inlet`.

    On a real fluid, state its pressure and its enthalpy or temperature, and the fluid finds the rest at equilibrium. A
    block that states the `vapour_fraction` too must state all of them.
    """

    @property
    def back_pressure(self) -> Any:
        """The pressure that a block downstream holds, in Pa, or None if none does. For use in equations()."""
        return _scope(f"The back pressure at {self._label!r}").back_pressure(self)


class HeatPort(Port):
    """A point of thermal contact: its `temperature`, and the heat `flow` into the block.

    The arguments are their units. An `optional` port may stay unconnected, and is then insulated.
    """

    _kind = "heat"
    _names = ("temperature", "flow")
    temperature: Any

    def __init__(self, *, temperature: str = "K", flow: str = "W", optional: bool = False) -> None:
        super().__init__({"temperature": temperature, "flow": flow}, optional)


class HydraulicPort(Port):
    """A pipe joint where flow may go either way: its `pressure`, and the `flow` into the block.

    The arguments are their units. An `optional` port may stay unconnected, and is then closed.
    """

    _kind = "hydraulic"
    _names = ("pressure", "flow")
    pressure: Any

    def __init__(self, *, pressure: str = "Pa", flow: str = "m^3/s", optional: bool = False) -> None:
        super().__init__({"pressure": pressure, "flow": flow}, optional)
