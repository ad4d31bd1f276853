import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from flowsheet import read_record
from flowsheet_cli import load_case
from support.command import flowsheet


def by_scipy():
    """The end of each phase in minutes, and the B drained, from balances of volume, moles and volume * temperature."""

    def rates(_, y, inflow, outflow, jacket, conductance):
        volume, a, _, warmth, _ = y
        rate = 0.05 * np.exp(-7e4 / 8.314462618 * (volume / warmth - 1 / 343.15)) * a
        heat = 5e4 * rate + 60 * conductance * (jacket - warmth / volume)
        changes = np.array([inflow, 2000 * inflow - rate, rate, 298.15 * inflow + heat / 4e6])
        return [*(changes - outflow / volume * y[:4]), outflow / volume * y[2]]

    phases = [
        ((0.1, 0, 0, 0), lambda t, y, *_: y[0] - 1),
        ((0, 0, 393.15, 3e3), lambda t, y, *_: y[3] / y[0] - 343.15),
        ((0, 0, 338.15, 3e3), lambda t, y, *_: y[1] / y[0] - 100),
        ((0, 0.08, 0, 0), lambda t, y, *_: y[0] - 0.05),
    ]
    ends, y = [0.0], [0.05, 0, 0, 0.05 * 298.15, 0]
    for settings, end in phases:
        end.terminal = True
        run = solve_ivp(rates, (ends[-1], 200), y, args=settings, events=end, rtol=1e-11, atol=1e-11, max_step=0.2)
        ends, y = [*ends, run.t[-1]], run.y[:, -1]
    return ends[1:], y[-1]


def test_the_batch_goes_through_its_phases_on_time_and_loses_nothing():
    case, (ends, product) = load_case("batch"), by_scipy()
    run = case.loop().run(**case.scenario)
    assert [event.changes for event in run.events] == [{"phase": phase} for phase in (2, 3, 4, 5)]
    assert_allclose([event.time for event in run.events], ends, rtol=1e-6)
    assert run["product"][-1] == pytest.approx(product, rel=1e-6)
    # The 1900 mol fed are spread over 1 m^3, of which the heel keeps its share.
    total = (run["reactor.composition[A]"] + run["reactor.composition[B]"]) * run["reactor.volume"]
    closed = (run.time > ends[0]) & (run.time < ends[2])
    assert_allclose(total[closed], 1900, rtol=1e-6)
    assert total[-1] == pytest.approx(95, rel=1e-5)


def test_the_command_runs_the_batch():
    done = flowsheet("run", "batch")
    assert done.code == 0 and "Warning" not in done.err
    assert list(np.unique(read_record("results/batch/record.csv")["phase"])) == [1, 2, 3, 4, 5]
