"""When a live run writes and when it does not, with a driver in this process."""

import math
import os
import signal

import numpy as np
import pytest

from flowsheet import DataError, Loop, ModelError, Ramp, Sensor
from flowsheet_cli.live import Driver, run_live
from support.resuming import KINDS, basins
from support.rig import AIM, Rig, basin_loop, every_sample, logged, times_in


def during(first, last, **changes):
    def tamper(time, values):
        if first <= time <= last:
            values.update({name.replace("_", "."): value for name, value in changes.items()})

    return tamper


@pytest.mark.parametrize(
    ("parts", "sensors"),
    [
        (("MHE", "NMPC"), {"upper": Sensor(0.2, period=15), "lower": Sensor(0.1, correlation=0.5)}),
        (("EKF", "PID"), {"lower": Sensor(0.1, bias=0.2, drift=0.001, dropout=0.1)}),
        ((None, "PID"), {"lower": 0.05}),
    ],
)
def test_a_live_run_equals_the_simulated_loop(parts, sensors, fake, tmp_path):
    loop = basin_loop(*parts, sensors=sensors, process_noise={"upper": 0.02, "pump": 0.1})
    rain = 0.5 if "NMPC" in parts else {50: 0.5}  # only a simulation can preview a disturbance
    scenario = {"inputs": {"rain": rain}, "disturbances": {"k": Ramp({62: 3.0, 93: 3.2})}, "seed": 3}
    aims = {"setpoints": {"lower": {60: 9.5}}, "preview": True}
    simulated = loop.run(150, **scenario, **aims)
    log = logged(loop, Rig(loop, fake, **scenario), tmp_path, duration=150, **aims)
    assert log["pump.move"] == pytest.approx(simulated["pump"], abs=1e-5)
    assert log["lower"] == pytest.approx(simulated["lower.measured"], abs=1e-5, nan_ok=True)
    assert log["lower.setpoint"] == pytest.approx(simulated["lower.setpoint"])


def test_late_values_are_used_once_and_for_their_own_time(fake, tmp_path):
    loop = basin_loop("EKF", None, sensors={"upper": Sensor(0.2, period=15, delay=10)})
    scenario = {"inputs": {"pump": {20: 14.0}}, "seed": 1}
    log = logged(loop, Rig(loop, fake, **scenario), tmp_path, duration=100, write=False)
    assert log.time[np.isfinite(log["upper"])].tolist() == [10, 25, 40, 55, 70, 85, 100]
    assert log["upper.estimate"] == pytest.approx(loop.run(100, **scenario)["upper.estimate"], abs=1e-5)


def test_an_estimator_replays_the_log(fake, tmp_path):
    loop = basin_loop()
    log = logged(loop, Rig(loop, fake), tmp_path, duration=100)
    assert KINDS["EKF"](basins(), 5.0).run(log)["upper"] == pytest.approx(log["upper.estimate"], rel=1e-9)


def test_it_only_advises_unless_told_to_write(fake, tmp_path):
    loop, lines = basin_loop(), []
    run_live(loop, rig := Rig(loop, fake), path=tmp_path, setpoints=AIM, duration=50, report=lines.append)
    assert (rig.moves, rig.beats, rig.open) == ({}, {}, False)
    assert len(lines) == 11
    assert all("advisory" in line and "pump.move" in line for line in lines)


@pytest.mark.parametrize("bad", [None, math.nan, math.inf, "Bad", "3 kg", [1.0, 2.0], (9.0, "noon"), 1e6])
def test_a_bad_sensor_is_a_missing_measurement_and_stops_the_writes_after_the_timeout(bad, fake, tmp_path, caplog):
    loop = basin_loop(gate=6)
    rig = Rig(loop, fake, during(20, 60, lower=bad))
    log = logged(loop, rig, tmp_path, duration=80, timeout="12 s")
    assert list(rig.moves) == list(rig.beats) == every_sample(0, 25) + every_sample(65, 80)
    assert times_in(log, "stale") == every_sample(30, 60)
    assert np.abs(log["lower.estimate"] - 9.2).max() < 1
    assert caplog.text.count("No good data for 'lower'") == 1


def test_a_frozen_or_old_value_is_stale(fake, tmp_path):
    def tamper(time, values):
        if 20 <= time <= 60:  # the plant's clock stands still too
            values |= {"lower": (9.0, fake.date(20)), "live.time": fake.date(20)}
        elif time >= 80:
            values["lower"] = (9.0, fake.date(time - 26))

    loop = basin_loop()
    log = logged(loop, rig := Rig(loop, fake, tamper), tmp_path, duration=120, timeout=22)
    assert log.time[np.isfinite(log["lower"])].tolist() == every_sample(0, 20) + every_sample(65, 75)
    assert list(rig.moves) == every_sample(0, 40) + every_sample(65, 95)


def test_nothing_is_written_until_every_sensor_has_been_good(fake, tmp_path):
    loop = basin_loop()
    logged(loop, rig := Rig(loop, fake, during(0, 10, upper=None)), tmp_path, duration=20)
    assert list(rig.moves) == [15, 20]


@pytest.mark.parametrize("name", ["pump", "live.enable"])
@pytest.mark.parametrize("absent", [False, True])
def test_an_unknown_actuator_or_switch_stops_the_writes_at_once(name, absent, fake, tmp_path):
    def tamper(time, values):
        values["live.enable"] = True
        if time == 10:
            values.pop(name) if absent else values.update({name: None})

    loop = basin_loop()
    logged(loop, rig := Rig(loop, fake, tamper), tmp_path, duration=20)
    assert list(rig.moves) == list(rig.beats) == [0, 5, 15, 20]


def test_a_lost_link_is_retried_with_back_off_and_predicted_across(fake, tmp_path, caplog):
    def tamper(time, values):
        if 20 <= time < 130:
            raise OSError("cable")

    loop = basin_loop()
    log = logged(loop, rig := Rig(loop, fake, tamper), tmp_path, duration=160)
    assert rig.connections == [0, 25, 35, 55, 85, 115, 145]
    assert times_in(log, "offline") == every_sample(20, 140)
    assert list(rig.moves) == list(rig.beats) == every_sample(0, 15) + every_sample(145, 160)
    start = {name: log[f"{name}.estimate"][3] for name in ("upper", "lower")}
    predicted = basins().simulate([15, 140], inputs={"pump": rig.moves[15]}, initial=start)
    assert log["lower.estimate"][28] == pytest.approx(predicted["lower"][-1], rel=1e-4)
    assert caplog.text.count("Cannot read the plant: OSError: cable") == caplog.text.count("read again") == 1


def test_a_plant_that_was_never_read_is_an_error(fake, tmp_path):
    loop = basin_loop()
    with pytest.raises(DataError, match=r"never read.*ZeroDivisionError"):
        logged(loop, Rig(loop, fake, lambda *_: 1 / 0), tmp_path, duration=20)


@pytest.mark.parametrize("error", [DataError("refused"), OSError("cable")])
def test_a_failed_write_has_no_heartbeat_and_is_not_taken_as_applied(error, fake, tmp_path, caplog):
    class Deaf(Rig):
        def write(self, values):
            if 10 <= self.now <= 20 and "pump" in values:
                raise error
            super().write(values)

    loop = basin_loop()
    log = logged(loop, rig := Deaf(loop, fake), tmp_path, duration=30)
    assert times_in(log, "write_failed") == [10, 15, 20]
    assert list(rig.beats) == [0, 5, 25, 30]
    assert set(log["pump"][1:5]) == {rig.moves[5]}
    assert len(caplog.records) == 1


def test_a_controller_that_keeps_failing_stops_the_writes(fake, tmp_path):
    loop = basin_loop(None, "NMPC")
    log = logged(loop, rig := Rig(loop, fake, during(15, 99, upper=-1e200)), tmp_path, duration=50, timeout=12)
    assert "ok" not in log["controller.status"][3:]
    assert list(rig.moves) == every_sample(0, 20)


def test_manual_and_automatic_change_without_a_bump(fake, tmp_path):
    def operator(time, values):
        values["live.enable"] = not 20 <= time < 400
        if time == 20:
            rig.plant.apply("pump", 7.0)

    loop = basin_loop(None, "PID")
    log = logged(loop, rig := Rig(loop, fake, operator), tmp_path, duration=420)
    assert times_in(log, "manual") == every_sample(20, 395)
    assert list(rig.moves) == every_sample(0, 15) + every_sample(400, 420)
    assert list(rig.beats.values()) == list(range(1, 86))
    one_integral_step = 0.6 * (10 - log["lower"][80]) * 5 / 80
    assert rig.moves[400] == pytest.approx(7.0 + one_integral_step, abs=1e-3)


def test_a_predictive_controller_takes_over_from_the_operator_s_value(fake, tmp_path):
    def operator(time, values):
        values["live.enable"] = time >= 50
        rig.plant.apply("pump", 5.0) if time == 10 else None

    loop = Loop(basins(), controller=KINDS["NMPC-rti"](basins(), 5.0, rates={"pump": 0.1}))
    logged(loop, rig := Rig(loop, fake, operator), tmp_path, duration=55)
    assert rig.moves == pytest.approx({50: 5.5, 55: 6.0})


def test_an_operator_s_set_point_is_followed_if_it_is_possible(fake, tmp_path):
    def operator(time, values):
        values["lower.setpoint"] = 8.0 if time < 10 else "85 mm" if time < 20 else -1.0

    loop = basin_loop()
    log = logged(loop, Rig(loop, fake, operator), tmp_path, duration=35, timeout=12)
    assert log["lower.setpoint"].tolist() == [8, 8, *[8.5] * 6]
    assert times_in(log, "stale") == [30, 35]


def test_values_are_converted_to_and_from_the_plant_s_units(fake, tmp_path):
    loop = basin_loop(None, "PID")
    rig = Rig(loop, fake, during(0, 0, lower=95.0, pump=0.48))
    rig.units = {"lower": "mm", "pump": "L/min"}
    log = logged(loop, rig, tmp_path, duration=1)
    assert (log["lower"][0], log["pump.measured"][0]) == pytest.approx((9.5, 8.0))
    assert rig.moves[0] == pytest.approx(log["pump.move"][0] * 0.06)


def test_the_clock_does_not_drift_and_an_overrun_is_reported(fake, tmp_path, caplog):
    reads = []

    def slow(time, values):
        reads.append(time)
        fake.sleep({20: 13.0, 50: 31.0}.get(time, 1.7))

    loop = basin_loop()
    log = logged(loop, rig := Rig(loop, fake, slow), tmp_path, duration=100)
    assert log.time.tolist() == [0, 5, 10, 15, 20, 35, 40, 45, 50, 80, 85, 90, 95, 100]
    assert reads == [81 if time == 80 else time for time in log.time]
    assert log["live.skipped"][[5, 9]].tolist() == [2, 5]
    assert log["live.step_time"][4] == pytest.approx(13)
    assert "Overrun at 20 s: the sample took 13 s, its interval is 5 s, and 2 are skipped." in caplog.messages
    assert times_in(log, "stale") == [50]
    assert 81 not in rig.moves


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_after_its_sample(number, fake, tmp_path):
    loop, usual = basin_loop(), signal.getsignal(number)
    rig = Rig(loop, fake, lambda time, _: os.kill(os.getpid(), number) if time == 15 else None)
    assert logged(loop, rig, tmp_path, duration=100).time[-1] == 15
    assert not rig.open
    assert signal.getsignal(number) is usual


def test_a_misspelt_switch_is_refused_before_any_write(fake, tmp_path):
    loop = basin_loop()
    with pytest.raises(ModelError, match=r"'live.enabled'.*Did you mean 'live.enable'"):
        logged(loop, rig := Rig(loop, fake, during(0, 0, live_enabled=False)), tmp_path, duration=5)
    assert not rig.moves


class Listener(Driver):
    def read(self):
        return {}


@pytest.mark.parametrize(
    ("parts", "driver", "options", "reason"),
    [
        (("EKF", "PID"), Listener(), {"write": True}, "no write method"),
        (("EKF", None), Listener(), {"write": True}, "no controller"),
        (("EKF", "PID"), Listener, {}, "instance"),
        (("EKF", "PID"), Listener(), {"write": "no"}, "True or False"),
        (("EKF", "PID"), Listener(), {"timeout": -1}, "timeout must be a positive"),
        (("EKF", "PID"), Listener(), {"timeout": "3 kg"}, "timeout"),
        (("EKF", "PID"), Listener(), {"speed": 0}, "speed must be a positive"),
        (("EKF", "PID"), Listener(), {"setpoints": {"upper": 3}}, "tracks only 'lower'"),
    ],
)
def test_a_mistake_is_refused_before_the_folder_is_made(parts, driver, options, reason, tmp_path):
    with pytest.raises(ModelError, match=reason):
        run_live(basin_loop(*parts), driver, path=tmp_path / "run", duration=5, **options)
    assert not (tmp_path / "run").exists()
