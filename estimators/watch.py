"""What each sensor's recent innovations say about its next reading, and about the model."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.algebra import any_of
from flowsheet.program.program import Program

_WILD = 10.0  # standard deviations
_ABOVE_USUAL = 4.0  # times the recent ones, so that a filter that is merely badly tuned keeps its readings
_FIRST_USUAL = 25.0  # the first estimate may be far off
_MOST_LEFT_OUT = 2  # in a row; after that the jump is taken to be true
_FADING = 0.75  # of the doubt, with each reading


class Recent(NamedTuple):
    """A row for each sensor."""

    left_out: ca.MX  # wild readings in a row
    usual: ca.MX  # the largest recent innovation that was used, in standard deviations, halved with each reading
    doubt: ca.MX  # the fading share of readings that were used, though far off


class Watch:
    """Leaves out a lone wild reading if it `screens`, and finds a mismatch once three far ones in a row are used."""

    def __init__(self, program: Program, sensors: int, screens: bool) -> None:
        self.memory = program.declare("watch", "memory", np.tile([0, _FIRST_USUAL, 0], (sensors, 1)), added=sensors)
        self._screens = screens
        self.credit = 1.0  # the weight that the filter gives its own prediction, if it forgets

    @property
    def _recent(self) -> Recent:
        return Recent(*ca.horzsplit(ca.fmax(self.memory, 0)))  # an older checkpoint's history has NaN here

    def is_wild(self, deviations: ca.MX) -> ca.MX:
        """For each sensor, given its innovation's size in standard deviations."""
        recent = self._recent
        far = self.credit * deviations > ca.fmax(_WILD, _ABOVE_USUAL * recent.usual)
        return self._screens * far * (recent.left_out < _MOST_LEFT_OUT)

    def after(self, deviations: ca.MX, used: ca.MX, wild: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The new `memory`, and whether the innovations stay impossible."""
        recent, deviations = self._recent, self.credit * deviations
        usual = ca.if_else(used, ca.fmax(deviations, recent.usual / 2), recent.usual)
        doubt = ca.if_else(used, _FADING * recent.doubt + (1 - _FADING) * (deviations > _WILD), recent.doubt)
        return ca.horzcat((recent.left_out + wild) * (1 - used), usual, doubt), any_of(doubt > 0.5)
