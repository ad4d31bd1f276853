"""A double-effect evaporator under predictive control, through an unmeasured step in its feed.

The plant is that of Hamilton, Seborg and Fisher (1973). A constrained EKF finds the first effect's concentration and
the feed flow from four noisy sensors, and the EKF-based NLMPC of Lee and Ricker (1994) holds the product at its set
point. The noise levels, weights and limits are our own.
"""

from estimators import ConstrainedEKF
from library.plants import DoubleEffectEvaporator
from mpc import SuccessiveLinearMPC

plant = DoubleEffectEvaporator().compile()
nominal = plant.values

estimator = ConstrainedEKF(
    plant.augment(["F"]),  # the feed flow is not measured, so it becomes a state
    dt="64 s",
    sensors={"W1": 0.1, "H1": 1.0, "W2": 0.1, "C2": 0.01},
    process_noise={"W1": 0.02, "C1": 0.002, "H1": 0.3, "W2": 0.02, "C2": 0.002, "F": 0.025},
    initial_std={"W1": 0.2, "C1": 0.04, "H1": 2.0, "W2": 0.2, "C2": 0.02, "F": 0.05},
)

controller = SuccessiveLinearMPC(
    plant,
    dt=estimator.dt,
    blocks=[1, 2, 4, 13],  # four moves, held over a horizon of 20 samples
    track={"C2": 20.0, "W1": 0.5, "W2": 0.5},
    moves={"S": 100.0, "B1": 30.0, "B2": 30.0},
    limits={"W1": (19.0, 23.5), "W2": (18.0, 20.0), "B1": (0.0, 2.0)},
)

scenario = {"duration": "96 min", "disturbances": {"F": {20: 1.2 * nominal["F"]}}}  # 20 % more feed from minute 20

plot = ["F", "C2", "C1", "W1", "W2", ["S", "B1", "B2"]]
