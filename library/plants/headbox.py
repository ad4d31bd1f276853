"""A paper machine's headbox."""

from flowsheet import Block, Input, Parameter, Variable, der
from library.laws import Equations


class Headbox(Block):
    """The bilinear headbox of Ying, Rao and Sun (1992), as Lee and Ricker control it.

    It is published as matrices, in deviations from the nominal point, so it is one block with no units. The
    parameters are the non-zero entries, by row and column: x' = A x + B u + (Gp + Gw) B1 x + Bv Np + Bd Nw.
    """

    time_unit = "min"
    H1 = Variable(0.0, description="Level of the feed tank")
    H2 = Variable(0.0, description="Level of the headbox")
    N1 = Variable(0.0, description="Consistency in the feed tank")
    N2 = Variable(0.0, description="Consistency in the headbox")
    Gp = Input(0.0, description="Flow of stock")
    Gw = Input(0.0, description="Flow of white water")
    Np = Input(0.0, description="Consistency of the stock (measured)")
    Nw = Input(0.0, description="Consistency of the white water (unmeasured)")
    A11, A21, A22, A33 = Parameter(-1.93), Parameter(0.394), Parameter(-0.426), Parameter(-0.63)
    A41, A42, A43, A44 = Parameter(0.82), Parameter(-0.784), Parameter(0.413), Parameter(-0.426)
    B11, B12, B31, B32 = Parameter(1.274), Parameter(1.274), Parameter(1.34), Parameter(-0.65)
    B1, Bv, Bd = Parameter(-0.327), Parameter(0.203), Parameter(0.406)

    def equations(self) -> Equations:
        flows = self.B31 * self.Gp + self.B32 * self.Gw + (self.Gp + self.Gw) * self.B1 * self.N1
        yield der(self.H1) == self.A11 * self.H1 + self.B11 * self.Gp + self.B12 * self.Gw
        yield der(self.H2) == self.A21 * self.H1 + self.A22 * self.H2
        yield der(self.N1) == self.A33 * self.N1 + flows + self.Bv * self.Np + self.Bd * self.Nw
        yield der(self.N2) == self.A41 * self.H1 + self.A42 * self.H2 + self.A43 * self.N1 + self.A44 * self.N2
