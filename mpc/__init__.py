"""Predictive controllers, and the LQR, GLC and PID that they are compared with."""

from flowsheet.common import keywords as _keywords
from flowsheet.online.controller import Controller
from flowsheet.online.move import Move
from mpc.glc import GLC
from mpc.linear import LinearMPC, SuccessiveLinearMPC
from mpc.lqr import LQR
from mpc.nmpc import NMPC
from mpc.pid import PID

__all__ = ["GLC", "LQR", "NMPC", "PID", "Controller", "LinearMPC", "Move", "SuccessiveLinearMPC"]

_keywords.check_exports(globals())
