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
    sensors={"W1": 0.1, "H1": 1.0, "W2": 0.1, "C2": 0.03},
    process_noise={"W1": 0.02, "C1": 0.003, "H1": 0.3, "W2": 0.02, "C2": 0.003, "F": 0.04},
    initial_std={"W1": 0.2, "C1": 0.1, "H1": 2.0, "W2": 0.2, "C2": 0.1, "F": 0.05},
)

controller = SuccessiveLinearMPC(
    plant,
    dt=estimator.dt,
    horizon=20,
    blocks=[1, 2, 4, 13],
    track={"C2": 100.0, "W1": 0.5, "W2": 0.5},
    moves={"S": 30.0, "B1": 30.0, "B2": 30.0},
    limits={"W1": (18.0, 24.0), "W2": (16.0, 22.0)},
)

scenario = dict(duration="2 h", disturbances={"F": {20: 1.2 * nominal["F"]}})  # 20 % more feed from minute 20

plot = ["C2", "C1", "W1", "W2", "F", ["S", "B1", "B2"]]
