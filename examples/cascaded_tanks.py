"""The cascaded tanks benchmark: fit two overflowing tanks to a measured record.

The rig and its record, dataBenchmark.csv, are those of Schoukens and Noël (nonlinearbenchmark.org). One file holds both
the estimation data and the test data:

    flowsheet fit cascaded_tanks dataBenchmark.csv --validation-columns u=uVal,y=yVal
"""

from estimators import ConstrainedEKF
from flowsheet import PRBS
from library.plants import CascadedTanks

plant = CascadedTanks().compile()

estimator = ConstrainedEKF(
    plant,
    dt=4.0,
    sensors={"y": 0.03},
    process_noise={"upper": 0.1, "lower": 0.03},
    initial_std={"upper": 3.0, "lower": 3.0},
)

scenario = {"duration": 4096, "inputs": {"u": PRBS(1.8, 3.8, 160)}}

reading = {"dt": 4}  # the file has no time column
columns = {"u": "uEst", "y": "yEst"}
fitting = {
    # First guesses. The sensor's floor must start within reach of the data, or nothing would move it.
    "parameters": {
        "pump": 0.04,
        "k1": 0.045,
        "k2": 0.05,
        "spill": 0.5,
        "rim": 10,
        "gain": 1,
        "offset": 0,
        "floor": 2.5,
        "knee": 1,
    },
    "process_noise": ["upper", "lower"],
}
