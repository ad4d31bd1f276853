"""State and parameter estimation: the Kalman family, moving-horizon estimation, least squares and fitting."""

from estimators.constrained import ConstrainedEKF
from estimators.diagnosis import Diagnosis, diagnose
from estimators.ekf import EKF
from estimators.fitting.fit import fit, score
from estimators.fitting.result import Fit
from estimators.least_squares import LeastSquaresFilter
from estimators.linear import ExponentialFilter, KalmanFilter
from estimators.mhe import MHE
from estimators.smoother import Smoother
from estimators.unscented import UKF
from flowsheet.common import keywords as _keywords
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

_keywords.check_exports(globals())
