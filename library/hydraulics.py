"""Liquid lines whose flow follows from pressures and may reverse. Pressures are gauge."""

from flowsheet import Block, HydraulicPort, Parameter, Variable
from library.laws import BAR, LAMINAR, Equations, root


class Reservoir(Block):
    """A main or a drain whose pressure no flow changes."""

    port = HydraulicPort(pressure="delta_Pa")
    pressure = Parameter(0.0, "delta_Pa", description="Pressure")

    def equations(self) -> Equations:
        yield self.port.pressure == self.pressure


class _Line(Block):
    """Carries liquid between two ports and stores none."""

    left = HydraulicPort(pressure="delta_Pa")
    right = HydraulicPort(pressure="delta_Pa")
    flow = Variable(0.0, "m^3/s", description="Flow from left to right")

    def equations(self) -> Equations:
        yield self.left.flow == self.flow
        yield self.right.flow == -self.flow


class Orifice(_Line):
    """A turbulent restriction or a valve, open both ways: flow = opening · capacity · √(pressure drop / 1 bar).

    Below a drop of 0.1 Pa the flow is proportional to the drop.
    """

    capacity = Parameter(1e-3, "m^3/s", min=0, description="Flow when fully open at a drop of 1 bar (Kv)")
    opening = Parameter(1.0, "1", min=0, max=1, description="Share of the capacity in use")

    def equations(self) -> Equations:
        drop = self.left.pressure - self.right.pressure
        yield self.flow == self.opening * self.capacity * root(drop / BAR, LAMINAR)
        yield from super().equations()


class CentrifugalPump(_Line):
    """A pump with a parabolic curve that follows the affinity laws: rise = shutoff · (speed² − (flow / runout)²).

    It has no check valve, so a greater rise than it can make drives the flow backwards.
    """

    shutoff = Parameter(1e5, "delta_Pa", min=0, description="Pressure rise at full speed and no flow")
    runout = Parameter(1e-3, "m^3/s", min=0, description="Flow at full speed and no pressure rise")
    speed = Parameter(1.0, "1", min=0, description="Share of full speed")

    def equations(self) -> Equations:
        rise = self.right.pressure - self.left.pressure
        yield self.flow == self.runout * root(self.speed**2 - rise / self.shutoff, LAMINAR)
        yield from super().equations()
