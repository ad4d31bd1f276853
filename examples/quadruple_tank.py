"""The quadruple tank under nonlinear MPC, with two levels measured and a pump that weakens.

The plant is that of Johansson (2000), in its minimum-phase setting. The EKF estimates the upper levels and both pumps'
gains, which leaves the controller no offset. The noise levels, weights and limits are our own.
"""

from estimators import EKF
from library.plants import QuadrupleTank
from mpc import NMPC

plant = QuadrupleTank().compile()

estimator = EKF(
    plant.augment(["k1", "k2"]),
    dt=5.0,
    sensors={"h1": 0.05, "h2": 0.05},
    process_noise={"h1": 0.01, "h2": 0.01, "h3": 0.01, "h4": 0.01, "k1": 0.03, "k2": 0.03},
    initial_std={"h1": 0.5, "h2": 0.5, "h3": 0.5, "h4": 0.5, "k1": 0.1, "k2": 0.1},
)

controller = NMPC(
    plant,
    dt=5.0,
    horizon=20,
    track={"h1": 1.0, "h2": 1.0},
    moves={"v1": 1.0, "v2": 1.0},
    limits=dict.fromkeys(["h1", "h2", "h3", "h4"], (None, 20.0)),  # the rims
    method="rti",
)

scenario = {
    "duration": "20 min",
    "setpoints": {"h1": {60: 15.0}, "h2": {360: 14.0}},
    "disturbances": {"k1": {720: 0.85 * plant.values["k1"]}},
}
plot = ["h1", "h2", ["h3", "h4"], ["k1", "k2"], ["v1", "v2"]]

fitting = {"parameters": ["k1", "k2", "gamma1", "gamma2"]}
