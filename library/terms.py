"""Names for the values that blocks and fluids compute with."""

from typing import Any, TypeAlias

import casadi as ca

# A number or an expression, or a vector of them. The classes of expressions are private to flowsheet, hence Any.
Term: TypeAlias = Any
# A number, a text such as "3 bar" or a pint quantity. A field that is given one reads back as a number, hence Any.
Quantity: TypeAlias = Any
# Inside a Correlation: a number or CasADi symbols, with no unit. What is always a column is written ca.SX.
Plain: TypeAlias = float | ca.SX
