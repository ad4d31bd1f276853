"""State and parameter estimation: the Kalman family, moving-horizon estimation, least squares and fitting."""

from estimators._constrained import ConstrainedEKF
from estimators._diagnosis import Diagnosis, diagnose
from estimators._ekf import EKF
from estimators._least_squares import LeastSquaresFilter
from estimators._linear import ExponentialFilter, KalmanFilter
from estimators._mhe import MHE
from estimators._smoother import Smoother
from estimators._unscented import UKF
from estimators.fitting.fit import fit, score
from estimators.fitting.result import Fit
from flowsheet.online.estimate import Estimate
from flowsheet.online.estimator import Estimator

__all__ = [
    "EKF",
    "MHE",
    "UKF",
    "ConstrainedEKF",
    "Diagnosis",
    "Estimate",
    "Estimator",
    "ExponentialFilter",
    "Fit",
    "KalmanFilter",
    "LeastSquaresFilter",
    "Smoother",
    "diagnose",
    "fit",
    "score",
]
