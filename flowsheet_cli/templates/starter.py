"""Two tanks in series, with the lower level under control.

A case is a Python file that sets some of the names below. Only `plant` is needed, so delete what you do not use.

    flowsheet check THIS_FILE               the equations, sorted
    flowsheet run THIS_FILE                 the closed loop, with a figure and a report
    flowsheet fit THIS_FILE log.csv         parameters and noise levels from your own data
    flowsheet estimate THIS_FILE log.csv    the states over that log; add --parameters to use the fit
    flowsheet export THIS_FILE              stand-alone C

For a first log, take the record.csv that `run` writes.
"""

from collections.abc import Iterator

from estimators import ConstrainedEKF
from flowsheet import Block, Input, Parameter, Variable, der, sqrt
from mpc import NMPC


# Write the balances as they stand in a textbook, in any order and arrangement. Units are checked.
# Or compose a Flowsheet from the blocks in `library`: feed >> tank >> sink.
class TwoTanks(Block):
    """A pump fills the upper tank, which drains through the lower one."""

    time_unit = "s"
    area = Parameter(28.0, "cm^2", min=0)
    k = Parameter(3.1, "cm^2.5/s", min=0)
    pump = Input(9.0, "cm^3/s", min=0, max=30)  # the controller keeps within min and max
    upper = Variable(8.4, "cm", min=0)  # a state's value is its start
    lower = Variable(8.4, "cm", min=0)

    def equations(self) -> Iterator[object]:
        yield self.area * der(self.upper) == self.pump - self.k * sqrt(self.upper)
        yield self.area * der(self.lower) == self.k * (sqrt(self.upper) - sqrt(self.lower))


# What is simulated. If the estimator and controller are to believe something else, define `model` too.
plant = TwoTanks().compile()

# Only the lower level is measured. Noise is a standard deviation, and process noise builds up over one dt.
estimator = ConstrainedEKF(
    plant,
    dt=5.0,
    sensors={"lower": 0.1},
    process_noise={"upper": 0.03, "lower": 0.03},
    initial_std={"upper": 1.0, "lower": 1.0},
)

# `track` weighs errors, and `moves` names what is manipulated and weighs its changes.
controller = NMPC(plant, dt=5.0, horizon=20, track={"lower": 1.0}, moves={"pump": 0.1}, limits={"upper": (None, 18.0)})

# The arguments of Loop.run. {time: value} is a series of steps; disturbances={"k": {300: 3.4}} would add a fault.
scenario = {"duration": "15 min", "setpoints": {"lower": {60: 12.0, 480: 10.0}}}

# For your own logs: the columns that hold the names of the model, and options of read_record if a file needs any.
columns = {"pump": "Pump flow", "lower": "Lower level"}
# reading = dict(date_order="dmy", missing=[-9999])

# The arguments of estimators.fit: the parameters to find, and the states whose noise to find.
fitting = {"parameters": ["area", "k"], "process_noise": ["upper", "lower"]}
