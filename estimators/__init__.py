"""State and parameter estimation: the Kalman family, moving-horizon estimation, least squares and fitting."""

from estimators._constrained import ConstrainedEKF
from estimators._ekf import EKF
from estimators.fitting.fit import fit, score
from estimators.fitting.result import Fit
from flowsheet.online.estimate import Estimate
from flowsheet.online.estimator import Estimator

__all__ = ["EKF", "ConstrainedEKF", "Estimate", "Estimator", "Fit", "fit", "score"]
