"""The Temperature Control Lab: two heaters, to fit, estimate and control.

The board is Hedengren's. Its sensors lag behind the heaters, so the filter estimates the heaters' own temperatures,
and their gains, which differ from board to board. A log's columns may be T1 and Q1, or Temperature 1 and Heater 1:

    flowsheet estimate tclab log.txt
    flowsheet fit tclab step.csv --validation sine.csv
"""

from estimators import ConstrainedEKF
from library.plants import TemperatureControlLab
from mpc import NMPC

plant = TemperatureControlLab().compile()

estimator = ConstrainedEKF(
    plant.augment(["gain1", "gain2"]),
    dt=1.0,
    sensors={"T1": 0.055, "T2": 0.11},
    process_noise={"Th1": 0.1, "Th2": 0.1, "T1": 0.025, "T2": 0.04, "gain1": 3e-5, "gain2": 3e-5},
    initial_std={"Th1": 3.0, "Th2": 3.0, "T1": 3.0, "T2": 3.0, "gain1": 0.002, "gain2": 0.002},
)

controller = NMPC(plant, dt=1.0, blocks=[5, 5, 10, 20, 40], track={"T1": 1.0, "T2": 1.0}, moves={"Q1": 0.3, "Q2": 0.3})

scenario = {
    "duration": "15 min",
    "setpoints": {"T1": 40.0, "T2": {0: 30.0, 250: 33.0}},
    "disturbances": {"gain1": {500: 0.8 * plant.values["gain1"]}},  # heater 1 weakens
}
plot = ["T1", "T2", "Th1", "Th2", "gain1", ["Q1", "Q2"]]

columns = {"T1": "Temperature 1", "T2": "Temperature 2", "Q1": "Heater 1", "Q2": "Heater 2"}
ahead = "60 s"
fitting = {"parameters": ["gain1", "gain2", "U", "Us", "lag", "room"]}
