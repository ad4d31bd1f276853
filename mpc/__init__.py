"""Predictive controllers, and the LQR, GLC and PID that they are compared with."""

from mpc.linear import LinearMPC, SuccessiveLinearMPC
from mpc.nmpc import NMPC

__all__ = ["NMPC", "LinearMPC", "SuccessiveLinearMPC"]
