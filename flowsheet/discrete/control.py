"""Error control: whether to accept a substep, and how to cut what is left of the interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.defects import explicit_probe_error
from flowsheet.discrete.step import GROSS, Allowance, probe_of, worst

MOST_ATTEMPTS = 512  # substeps in one interval, the rejected ones too
MARGIN = 30  # times the tolerance, beyond which the estimate at an interval's end is inaccurate
FORESIGHT = 3  # substeps
_FEW = 16  # likewise
_FIRST_STIFF = 4  # likewise: what it takes to damp a mode of any speed to the probe's tolerance
_RESERVE = 16  # the last attempts, which go to the end whatever their error
_SHORTEST = 1e-13  # of the interval
_TRACE = 1e-6  # of a state's nominal size, below which its own value is no measure
_ROUNDING = 1e-13  # likewise
_PROBE = 100  # times the tolerance
_STRICTEST = 300


class Progress(NamedTuple):
    """How far the integration of an interval has come."""

    done: ca.SX
    stiff: ca.SX  # whether the next attempt is the last method's
    left: ca.SX  # the share of the interval that remains
    count: ca.SX  # the equal substeps planned for that
    attempts: ca.SX
    taken: ca.SX
    misses: ca.SX  # rejections in a row
    strictness: ca.SX  # 1, or in a second pass how many times smaller the errors must be
    room: ca.SX  # the share of the interval before the next switch, or 0 if that has yet to be looked for
    forced: ca.SX  # the worst ratio of error to tolerance that had to be accepted
    x: ca.SX
    z: ca.SX
    probe: ca.SX
    error: ca.SX  # of x, carried along
    peak: ca.SX  # the largest size of each state so far
    reach: ca.SX  # and of the probe


class Trial(NamedTuple):
    """What a substep gives."""

    x: ca.SX
    z: ca.SX
    probe: ca.SX
    error: ca.SX
    ratio: ca.SX  # of its own error to what is allowed


@dataclass(frozen=True)
class Control:
    """The rules. Every length is a whole fraction of what is left, so a small change of x seldom changes the grid.

    There may be two methods. The second takes over when the first would need more than `most_explicit` substeps. With
    `substeps` their length is fixed, and only the method changes.
    """

    system: System
    tolerance: float
    methods: int
    most_explicit: int
    substeps: int | None
    locates: bool  # whether there are switches to stop at

    @property
    def most_attempts(self) -> int:
        """With the looks for switches."""
        if self.locates:
            return 2 * ((self.substeps or 0) + MOST_ATTEMPTS)
        return self.substeps + 1 if self.substeps else MOST_ATTEMPTS

    @property
    def allowance(self) -> Allowance:
        return GROSS if self.substeps else Allowance(*(MARGIN * share for share in self._local))

    @property
    def _local(self) -> Allowance:
        return Allowance(self.tolerance, max(_TRACE * self.tolerance, _ROUNDING))

    def symbol(self, kind: type = ca.SX) -> ca.SX:
        return kind.sym("progress", self._edges[-1])  # type: ignore[attr-defined]

    def split(self, progress: ca.SX) -> Progress:
        return Progress(*ca.vertsplit(progress, self._edges))

    @property
    def _edges(self) -> list[int]:
        n = len(self.system.states)
        return np.cumsum([0, *[1] * 10, n, len(self.system.algebraics), n, n, n, n]).tolist()

    def at(self, x: ca.SX, z: ca.SX) -> Progress:
        """Before the first attempt."""
        probe, room, peak = probe_of(self.system, x), 0 if self.locates else 2, ca.fabs(x)
        if hidden := self.system.hybrid.hidden if self.system.hybrid else 0:  # each is a part of one signal
            peak = ca.fmax(
                peak, ca.DM(column_of(self.system.states, "nominal") * (np.arange(x.numel()) >= x.numel() - hidden))
            )
        return Progress(0, 0, 1, self.substeps or 1, 0, 0, 0, 1, room, 0, x, z, probe, 0 * x, peak, ca.fabs(probe))

    def start(self, point: Sequence[ca.SX], fewest: int) -> Progress:
        """The same for (x, z, u, p, t, dt), whose slopes spare the attempts that an explicit method would waste."""
        now = self.at(*point[:2])
        if self.methods == 1 or self.substeps:
            return now._replace(count=self.substeps or fewest)
        slope = point[-1] * ca.jacobian(self.system.dynamics(*point[:-1])[0], now.x)
        reach = ca.fmax(now.reach, ca.fabs(slope @ now.probe))
        ratio = worst(explicit_probe_error([slope] * 4, now.probe), _PROBE * self.tolerance * reach)
        needed = ca.fmax(ca.ceil(ratio**0.2), fewest)
        stiff = needed > self.most_explicit
        return now._replace(stiff=stiff, count=ca.if_else(stiff, _FIRST_STIFF, needed))

    def allowed(self, now: Progress, x: ca.SX, probe: ca.SX) -> ca.SX:
        """The errors that a substep to `x` and `probe` may have, as two columns."""
        reach = ca.fmax(now.reach, ca.fabs(probe))
        of_state = self._local.of(self.system, ca.fmax(now.peak, ca.fabs(x))) / now.strictness
        # The probe is there to catch long substeps at rest. Held tightly in short ones, it would stall at each kink.
        lenience = 1 if self.substeps else ca.fmin(ca.fmax(now.count / now.left / _FEW, 1), _PROBE)
        return ca.horzcat(of_state, _PROBE * self.tolerance * lenience * reach)

    def foresight(self, now: Progress) -> ca.SX:
        """How many later substeps may be counted on to damp this one's error. That only serves to skip a transient."""
        return ca.fmin(now.count - 1, FORESIGHT) * (now.strictness == 1) * (now.count <= _FEW)

    def again(self, end: Progress, start: Progress) -> ca.SX:
        """`end`, or a stricter start if its errors have grown on the way and the attempts allow another pass."""
        excess = worst(end.error, self._local.of(self.system, end.peak))
        worthwhile = (
            (excess > MARGIN / 2) * (end.left == 0) * (end.attempts < MOST_ATTEMPTS * 0.4) * (not self.substeps)
        )
        start = start._replace(attempts=end.attempts, strictness=ca.fmin(excess / 3, _STRICTEST))
        return ca.if_else(worthwhile, ca.vertcat(*start), ca.vertcat(*end))

    def ratio(self, errors: ca.SX, allowed: ca.SX) -> ca.SX:
        """An infinite slope, as at an empty tank, spoils the probe, and that is not the substep's fault."""
        of_state, of_probe = (worst(errors[:, column], allowed[:, column]) for column in (0, 1))
        return ca.fmax(of_state, ca.if_else(of_probe < np.inf, of_probe, 0))

    def judge(self, now: Progress, trial: Trial, order: int) -> tuple[ca.SX, Progress]:
        """Whether the `trial` is accepted, and the progress after it. Its error grows with this `order` of h."""
        sound, attempts = ca.sum1(ca.fabs(ca.vertcat(trial.x, trial.z))) < np.inf, now.attempts + 1
        can_stiffen = (self.methods > 1) * (1 - now.stiff)
        forced = 1 - can_stiffen if self.substeps else now.attempts >= MOST_ATTEMPTS - _RESERVE
        accepted = ca.logic_and(sound, ca.logic_or(trial.ratio <= 1, forced))
        planned = now.count - accepted
        left, misses = now.left * planned / now.count, (now.misses + 1) * (1 - accepted)

        if self.substeps:
            stiff, count, failed = ca.logic_or(now.stiff, 1 - accepted), planned, forced * (1 - sound)
        else:
            # Misses in a row mean a kink, where the error falls far more slowly than its order says.
            most = ca.if_else(accepted, ca.if_else(now.misses > 0, 1.5, 5), ca.if_else(now.misses > 1, 0.3, 1))
            growth = ca.fmin(ca.fmax(0.9 * trial.ratio ** (-1 / order), 0.02), most)
            needed = ca.ceil(planned / growth)
            # One substep more or fewer than planned is not worth changing for, unless this one has failed.
            count = ca.if_else(
                accepted, ca.if_else(ca.fabs(needed - planned) == 1, planned, needed), ca.fmax(needed, planned + 1)
            )
            stiffen = can_stiffen * (1 - forced) * (count > self.most_explicit * left) * (1 - accepted)
            # Where Newton's method finds nothing, as on a sliding switch, the explicit method still gets through.
            soften = (self.methods > 1) * now.stiff * forced * (1 - sound)
            stiff, count = now.stiff + stiffen - soften, ca.if_else(stiffen, _FIRST_STIFF, count)
            misses = misses * (1 - stiffen)
            last = MOST_ATTEMPTS - _RESERVE
            attempts = ca.if_else(left < _SHORTEST * count, ca.fmax(attempts, last), attempts)
            count = ca.if_else(attempts >= last, MOST_ATTEMPTS - attempts, count)
            failed = forced * (1 - sound) * ca.logic_or(1 - soften, count == 0)

        moved = ca.if_else(ca.sum1(ca.fabs(trial.probe)) < np.inf, trial.probe, now.probe)
        peak, reach = ca.fmax(now.peak, ca.fabs(trial.x)), ca.fmax(now.reach, ca.fabs(moved))
        after = (ca.fmax(now.forced, trial.ratio / now.strictness), trial.x, trial.z, moved, trial.error, peak, reach)
        kept = [ca.if_else(accepted, new, old) for new, old in zip(after, now[9:], strict=True)]
        following = Progress(
            ca.logic_or(planned == 0, failed),
            stiff,
            left,
            count,
            attempts,
            now.taken + accepted,
            misses,
            now.strictness,
            now.room,
            *kept,
        )
        return accepted, following

    def share(self, now: Progress) -> ca.SX:
        """Of the interval, that the next substep takes."""
        return ca.fmin(now.left / now.count, now.room) if self.locates else now.left / now.count

    def judge_near_switches(self, now: Progress, trial: Trial, order: int, crossing: ca.SX) -> tuple[ca.SX, Progress]:
        """As `judge`, for a substep that may stop short of a switch, or pass one at its share `crossing`."""
        share = self.share(now)
        short, last = share < now.left / now.count, now.attempts >= MOST_ATTEMPTS - _RESERVE + (self.substeps or 0)
        passes = crossing <= 1
        retried = passes * (1 - last) * (share > 1e-10)
        trial = trial._replace(ratio=ca.if_else(passes * last, np.inf, trial.ratio))
        accepted, after = self.judge(now._replace(count=ca.if_else(short, now.left / share, now.count)), trial, order)
        # A substep that was cut short says nothing of the length that the later ones may have.
        count = ca.if_else(short * accepted, ca.ceil(now.count * after.left / now.left - 1e-6), ca.ceil(after.count))
        looks = ca.if_else(accepted, 0, now.room)
        after = after._replace(
            done=after.done * (1 - accepted), count=ca.fmax(count, 1), room=ca.if_else(last, 2, looks)
        )
        after = after._replace(done=ca.logic_or(after.done, last * (after.left == 0)))
        again = now._replace(attempts=now.attempts + 1, room=share * ca.fmin(ca.fmax(crossing, 0.25), 0.9))
        return accepted * (1 - retried), Progress(
            *(ca.if_else(retried, *pair) for pair in zip(again, after, strict=True))
        )

    def met(self, now: Progress, moved: Trial, hop: ca.SX, room: ca.SX, doubted: ca.SX) -> Progress:
        """The progress after a look for switches, which has hopped over the share `hop` and leaves `room`."""
        left, attempts = ca.if_else(hop < now.left, now.left - hop, 0), now.attempts + (room <= 0)
        last = attempts >= MOST_ATTEMPTS - _RESERVE + (self.substeps or 0)
        failed = 1 - (ca.sum1(ca.fabs(ca.vertcat(moved.x, moved.z))) < np.inf)
        probe = ca.if_else(ca.sum1(ca.fabs(moved.probe)) < np.inf, moved.probe, now.probe)
        return now._replace(
            done=ca.logic_or(failed, (left == 0) * ca.logic_or(room > 0, last)),
            left=ca.if_else(failed, 1, left),
            count=ca.if_else(last, ca.fmin(now.count, _RESERVE - 1), now.count),
            attempts=attempts,
            taken=now.taken + (room <= 0),
            room=ca.if_else(last, 2, ca.fmin(room, 2)),
            forced=ca.if_else(ca.logic_or(doubted, last), np.inf, now.forced),
            x=moved.x,
            z=moved.z,
            probe=probe,
            error=moved.error,
            peak=ca.fmax(now.peak, ca.fabs(moved.x)),
            reach=ca.fmax(now.reach, ca.fabs(probe)),
        )

    def result(self, end: Progress) -> list[ca.SX]:
        """x, z and whether they are inaccurate."""
        spoilt = ca.if_else(end.left == 0, 0, np.nan)
        inaccurate = worst(end.error, self.allowance.of(self.system, end.peak)) > 1
        limit = np.finfo(float).max if self.substeps else MARGIN
        return [end.x + spoilt, end.z + spoilt, ca.logic_or(inaccurate, end.forced > limit)]
