"""A step that finds its own substeps, at every call, from its errors at the actual values.

It tries the whole interval with its first method, and cuts it as `Control` says. Nothing is kept between calls, so the
same arguments always give the same result.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System
from flowsheet.discrete.control import FORESIGHT, Control, Trial
from flowsheet.discrete.defects import smothering
from flowsheet.discrete.fixed import FixedStep
from flowsheet.discrete.jumps import Jumps, located
from flowsheet.discrete.looping import unless_done, until_done
from flowsheet.discrete.schemes import Scheme, runge_kutta
from flowsheet.discrete.step import LONGEST_EXPANDED, Step, probe_of

_ORDERS = {"rk4": 5, "radau3": 3, "radau5": 5}  # of the error estimates
_SMOTHERED = 100.0  # the ratio of error to tolerance that stands for a substep whose estimate is no guide
_RECORDED = 4  # substeps whose factors a large model keeps. Any later ones are integrated again by `apply`.
_LADDER = (1, 2, 4, 8, 16, 32, 64)  # substeps

# What an accepted substep does to the load that is carried along: (method, factors, load, du) -> load
_Absorb = Callable[[int, ca.MX, ca.MX, ca.MX], ca.MX]


class AdaptiveStep(Step):
    """`methods` are one integrator, or an explicit one and then a stiff one."""

    def __init__(self, system: System, methods: Sequence[str], tolerance: float, substeps: int | None) -> None:
        super().__init__(system)
        self.methods, self.substeps, directions = tuple(methods), substeps, self._n + self._m
        self._schemes = [runge_kutta(system, method, True) for method in methods]
        first, last = (one.work + directions * one.tangent_work for one in (self._schemes[0], self._schemes[-1]))
        self._jumps = Jumps(system) if system.hybrid or located(system).any() else None
        self.locates = bool(self._jumps)
        most_explicit = int(np.clip(4 * last / first, 8, 48))
        self._control = Control(system, tolerance, len(methods), most_explicit, substeps, self.locates)
        self.allowance, self.small = self._control.allowance, not self._schemes[0].stages and first <= LONGEST_EXPANDED
        self.keeps_matrices = self._n * directions < _RECORDED * self._schemes[0].tangent_work
        self._tries_at_once = self.small and self.keeps_matrices and not substeps and not self._jumps
        self._trials = [self._trial(method, scheme) for method, scheme in zip(methods, self._schemes, strict=True)]
        self._applies = [scheme.apply for scheme in self._schemes]
        if self._jumps:
            self._trials.append(self._look(self._jumps))
            self._applies.append(self._jumps.apply)
        self._carriers = lru_cache(lambda width: self._loop((self._n, width), width, self._push))
        self.fixed = lru_cache(lambda method, count: FixedStep(system, self._schemes[method], substeps or count))

    def ladder(self, intervals: Sequence[ca.DM]) -> Iterator[FixedStep]:
        """Ever finer fixed steps, from one that may do for (x, z, u, p, t, dt) with a column for each interval."""
        taken, stiff = (float(ca.mmax(part)) for part in self._census.call(list(intervals)))
        last = len(self.methods) - 1
        counts = [1] if self.substeps else [count for count in _LADDER if count >= min(taken, _LADDER[3])]
        if last and not stiff:
            yield from (self.fixed(0, count) for count in counts[:2])
        yield from (self.fixed(last, count) for count in counts)

    @cached_property
    def _census(self) -> ca.Function:
        """(x, z, u, p, t, dt) -> the substeps taken, and whether the last was of the stiff method."""
        arguments, none = self._symbols(), (ca.MX(self._n, 0), ca.MX(self._m, 0))
        start, known = self._start(*arguments), ca.vertcat(*arguments[2:])
        end = self._control.split(self._carriers(0)(start, *none, known)[0])
        return ca.Function("census", arguments, [end.taken, end.stiff])

    def _carrying(self, arguments: list[ca.MX], dx: ca.MX, du: ca.MX) -> list[ca.MX]:
        loop, start, known = self._carriers(dx.size2()), self._start(*arguments), ca.vertcat(*arguments[2:])
        end, load = self._control.symbol(ca.MX), ca.MX.sym("load", dx.shape)
        second = ca.Function("second_pass", [end, load, *arguments], loop(end, dx, du, known))
        end, load = loop(start, dx, du, known)
        end, load = unless_done(second, [self._again(end, start), load, *arguments])
        results = [*self._result(end), load]
        if not self._tries_at_once:
            return results
        quick = self._at_once(arguments, dx, du)
        stale = [ca.MX.sym("stale", part.sparsity()) for part in quick]
        return unless_done(ca.Function("refine", [*stale, *arguments], [1, *results]), [*quick, *arguments])[1:]

    def _at_once(self, arguments: list[ca.MX], dx: ca.MX, du: ca.MX) -> list[ca.MX]:
        """Whether one explicit substep is enough, and its results. A small model is thus spared the loop."""
        scheme, x = self._schemes[0], arguments[0]
        changes = ca.horzcat(probe_of(self.system, x), ca.DM.zeros(self._n))
        following, z, factors, moved, errors = scheme.linearize.call([*arguments, changes])
        allowed = self._control.allowed(self._control.at(x, z), following, moved[:, 0])
        enough = ca.sum1(ca.vec(ca.fabs(errors) <= allowed)) == errors.numel()
        results = [enough, following, z, 0, scheme.apply(factors, dx, du)]
        return ca.Function("at_once", arguments, results).expand("at_once", {"cse": True}).call(arguments)

    def _recording(self, arguments: list[ca.MX]) -> list[ca.MX]:
        """The factors are a column for each recorded substep, then the progress after those and what is known."""
        height, none = 1 + max(trial.numel_out(2) for trial in self._trials), (ca.MX(self._n, 0), ca.MX(self._m, 0))

        def record(method: int, factors: ca.MX, tape: ca.MX, _: ca.MX) -> ca.MX:
            column = ca.vertcat(1 + method, factors, ca.MX.zeros(height - 1 - factors.numel()))
            return ca.horzcat(ca.horzsplit(tape, [0, 1, _RECORDED])[1], column)

        start, known, rest = self._start(*arguments), ca.vertcat(*arguments[2:]), self._carriers(0)
        recorder = self._loop((height, _RECORDED), 0, record, _RECORDED)
        paused, tape = recorder(start, ca.MX.zeros(height, _RECORDED), none[1], known)
        paused[0] = paused[0] == 1
        again = self._again(unless_done(rest, [paused, *none, known])[0], start)
        # After a second pass the tape is void, and `apply` integrates from that pass's start.
        tape[0, :], paused = tape[0, :] * again[0], ca.if_else(again[0], paused, again)
        return [*self._result(unless_done(rest, [again, *none, known])[0]), ca.veccat(tape, paused, known)]

    def _replaying(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        sizes = [self._trials[0].numel_in(index) for index in (0, 1)]
        tape, paused, known = ca.vertsplit(factors, [0, *(factors.numel() - np.array([sum(sizes), sizes[1], 0]))])
        shapes = [(tape.numel() // _RECORDED, 1), dx.shape, du.shape]
        own, x, u = symbols = [ca.MX.sym("part", *shape) for shape in shapes]
        cases = [self._push(k, own[1 : 1 + trial.numel_out(2)], x, u) for k, trial in enumerate(self._trials)]
        skip, *methods = (ca.Function("replay", symbols, [ca.densify(case)]) for case in (x, *cases))
        replay = ca.Function.conditional("replay_any", [skip, *methods], skip)
        for column in ca.horzsplit(ca.reshape(tape, -1, _RECORDED)):
            dx = replay(column[0], column, dx, du)
        return unless_done(self._carriers(dx.size2()), [paused, dx, du, known])[1]

    def _push(self, method: int, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        return self._applies[method](factors, dx, du)

    def _loop(self, shape: tuple[int, int], width: int, absorb: _Absorb, pause: int = 0) -> ca.Function:
        """(progress, load, du, known) -> (progress, load), for a load of this `shape` and `width` columns of du.

        With `pause` it stops after that many substeps, and is then `done` with a 2.
        """
        progress, known = self._trials[0].mx_in()
        load, du = ca.MX.sym("load", *shape), ca.MX.sym("du", self._m, width)
        arguments, attempts = [progress, load, du, known], []
        for method, trial in enumerate(self._trials):
            following, accepted, factors = trial(progress, known)
            if pause:
                following[0] += 2 * (1 - following[0]) * (self._control.split(following).taken >= pause)
            loaded = load
            if load.numel():
                symbols = [ca.MX.sym("factors", factors.numel()), load, du]
                cases = (ca.Function("absorb", symbols, [ca.densify(one)]) for one in (absorb(method, *symbols), load))
                loaded = ca.Function.if_else("if_accepted", *cases)(accepted, factors, load, du)
            attempt = ca.Function("attempt", arguments, [following, loaded])
            attempts.append(attempt.expand("attempt", {"cse": True}) if self.small and not method else attempt)
        either = attempts[0]
        if len(attempts) > 1:
            now = self._control.split(progress)
            method = ca.if_else(now.room > 0, now.stiff, len(attempts) - 1) if self._jumps else now.stiff
            chosen = ca.Function.conditional("by_method", attempts[:-1], attempts[-1]).call([method, *arguments])
            either = ca.Function("either", arguments, chosen)
        return until_done(either, self._control.most_attempts)

    def _trial(self, method: str, scheme: Scheme) -> ca.Function:
        """One attempt: (progress, known) -> (progress, accepted, factors), where what is known is (u, p, t, dt)."""
        control, n = self._control, self._n
        _, _, u, p, t = self.system.symbols()
        progress, dt = control.symbol(), ca.SX.sym("dt")
        now, given = control.split(progress), [progress, ca.vertcat(u, p, t, dt)]
        point = [now.x, now.z, u, p, t + dt * (1 - now.left), dt * control.share(now)]
        unpack = ca.Function("unpack", given, [*point, ca.horzcat(now.probe, now.error)])

        x, z, ratio = (ca.SX.sym("trial", size) for size in (n, now.z.numel(), 1))
        moved, errors = ca.SX.sym("moved", n, 2), ca.SX.sym("errors", n, 2)
        probe, earlier = ca.horzsplit(moved)
        allowed = control.allowed(now, x, probe)
        own = control.ratio(errors, allowed)
        smothers = ca.SX(0) if method == "rk4" else smothering(self.system)(*point, dt)
        foresight = control.foresight(now) * (1 - smothers)
        outlook = ca.vertcat(
            ca.logic_or(own <= 1, foresight == 0),
            foresight,
            ca.fmax(own, ca.if_else(smothers, np.inf if self.substeps else _SMOTHERED, 0)),
        )
        measure = ca.Function("measure", [*given, x, moved, errors], [outlook, allowed], {"cse": True})
        trial = Trial(x, z, probe, earlier + errors[:, 0], ratio)
        if self._jumps:
            accepted, following = control.judge_near_switches(
                now, trial, _ORDERS[method], self._jumps.crossing(point, x, z)
            )
        else:
            accepted, following = control.judge(now, trial, _ORDERS[method])
        results = [ca.densify(ca.vertcat(*following)), accepted]
        judge = ca.Function("judge", [*given, x, z, moved, errors, ratio], results, {"cse": True})

        arguments = unpack.mx_in()
        x, z, factors, moved, errors = scheme.linearize.call(unpack.call(arguments))
        outlook, allowed = measure(*arguments, x, moved, errors)
        if method != "rk4":
            outlook = unless_done(self._damping(scheme), [outlook, errors, factors, allowed])[0]
        return ca.Function("trial", arguments, [*judge(*arguments, x, z, moved, errors, outlook[2]), factors])

    def _look(self, jumps: Jumps) -> ca.Function:
        """As a trial, but it looks for the next switch, and jumps across it if it is at hand."""
        control, (_, _, u, p, t), dt = self._control, self.system.symbols(), ca.SX.sym("dt")
        progress = control.symbol()
        now, given = control.split(progress), [progress, ca.vertcat(u, p, t, dt)]
        point = [now.x, now.z, u, p, t + dt * (1 - now.left), dt * now.left, dt]
        unpack = ca.Function("unpack", given, [*point, ca.horzcat(now.probe, now.error)])
        x, z, hop, room, doubted = found = [ca.SX.sym("found", jumps.meet.numel_out(k)) for k in range(5)]
        moved, whole = ca.SX.sym("moved", self._n, 2), ca.fmax(dt, 1e-300)
        hop = ca.if_else((hop > 0) * (hop >= dt * now.left), 1, hop / whole)
        following = control.met(now, Trial(x, z, moved[:, 0], moved[:, 1], 0), hop, room / whole, doubted)
        judge = ca.Function("met", [*given, *found, moved], [ca.densify(ca.vertcat(*following)), room <= 0])

        arguments = unpack.mx_in()
        *point, changes = unpack.call(arguments)
        *found, factors = jumps.meet.call(point)
        moved = ca.if_else(found[3] <= 0, jumps.apply(factors, changes, ca.MX.zeros(self._m, 2)), changes)
        return ca.Function("look", arguments, [*judge(*arguments, *found, moved), factors])

    def _damping(self, scheme: Scheme) -> ca.Function:
        """An error in a fast mode does no harm if the later substeps damp it, so it is passed through a few of them.

        The outlook is (done, the passes left, the ratio of error to tolerance).
        """
        outlook, errors, allowed = ca.SX.sym("outlook", 3), *(ca.SX.sym("part", self._n, 2) for _ in range(2))
        ratio = self._control.ratio(errors, allowed)
        following = ca.vertcat(ca.logic_or(ratio <= 1, outlook[1] <= 1), outlook[1] - 1, ratio)
        measure = ca.Function("measure", [outlook, errors, allowed], [following])
        outlook, errors, allowed = measure.mx_in()
        factors = ca.MX.sym("factors", _factor_count(scheme))
        damped = scheme.apply(factors, errors, ca.MX.zeros(self._m, 2))
        once = ca.Function("damp", [outlook, errors, factors, allowed], [measure(outlook, damped, allowed), damped])
        return until_done(once, FORESIGHT)

    @cached_property
    def _start(self) -> ca.Function:
        point = [*self.system.symbols(), ca.SX.sym("dt")]
        start = self._control.start(point, 2 if self._tries_at_once else 1)
        return ca.Function("start", point, [ca.vertcat(*start)], {"cse": True})

    @cached_property
    def _again(self) -> ca.Function:
        """(the progress at the end, that at the start) -> progress."""
        both = [self._control.symbol(), self._control.symbol()]
        return ca.Function("again", both, [self._control.again(*map(self._control.split, both))])

    @cached_property
    def _result(self) -> ca.Function:
        progress = self._control.symbol()
        return ca.Function("result", [progress], self._control.result(self._control.split(progress)))

    def _function(self, name: str, arguments: list[ca.MX], results: list[ca.MX]) -> ca.Function:
        return ca.Function(name, arguments, results, {"never_inline": True})


def _factor_count(scheme: Scheme) -> int:
    return scheme.linearize.numel_out(2)
