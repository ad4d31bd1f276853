import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from estimators import EKF
from flowsheet import Loop, ModelError, ensemble
from library.plants import QuadrupleTank
from mpc import NMPC


@pytest.fixture(scope="module")
def closed_loop():
    model = QuadrupleTank().compile()
    ekf = EKF(model, 5.0, sensors={"h1": 0.1, "h2": 0.1}, process_noise={"h1": 0.03, "h2": 0.03})
    nmpc = NMPC(model, 5.0, horizon=4, track={"h1": 1}, moves={"v1": 1}, method="rti")

    def trial(seed, weight=1.0):
        nmpc.tune(moves={"v1": weight})
        ekf.correct({"h1": 12.0})  # would add up if trials shared the object
        record = Loop(model, ekf, nmpc).run(30, setpoints={"h1": 13.0}, seed=seed)
        return {"iae": record.performance().iae["h1"], "std": ekf.estimate.std("h1")}

    return trial


def serially(trial, seeds, **options):
    with ThreadPoolExecutor(1) as executor:
        return ensemble(trial, seeds, executor=executor, **options)


def test_local_processes_give_the_serial_result(closed_loop):
    sweep = {"weight": [0.1, 10.0]}
    result = ensemble(closed_loop, 3, sweep=sweep)
    assert result.results == serially(closed_loop, 3, sweep=sweep).results
    table = result.to_pandas()
    assert table[["weight", "seed"]].to_numpy().tolist() == [[w, seed] for w in (0.1, 10.0) for seed in range(3)]
    assert (table["iae"].nunique(), table["std"].nunique()) == (6, 1)


def test_a_failed_trial_is_reported_and_the_others_kept(caplog):
    result = serially(lambda seed: 6 // (seed - 2), [1, 2, 3])
    assert result.results == [-6, 6]
    assert [(trial.seed, trial.error.split(":")[0]) for trial in result.failures] == [(2, "ZeroDivisionError")]
    assert "1 of 3 trials failed" in caplog.text


@pytest.mark.slow
def test_a_trial_that_kills_its_process_fails_alone():
    result = ensemble(lambda seed: os._exit(1) if seed == 2 else seed, 5)
    assert (result.results, [trial.seed for trial in result.failures]) == ([0, 1, 3, 4], [2])


def test_bad_arguments():
    lock = threading.Lock()
    with pytest.raises(ModelError, match="cannot be sent"):
        ensemble(lambda seed: lock.locked(), 2)
    with pytest.raises(ModelError, match="list of values"):
        ensemble(abs, 2, sweep={"horizon": 5})


@pytest.mark.slow
def test_dask_gives_the_serial_result_also_when_a_worker_is_killed(closed_loop, tmp_path):
    distributed = pytest.importorskip("distributed")

    def trial(seed):
        (tmp_path / f"{os.getpid()}.{seed}.started").touch()
        time.sleep(0.2)
        return closed_loop(seed)

    def kill_midway(worker):
        deadline = time.monotonic() + 60
        while len(list(tmp_path.glob(f"{worker.pid}.*.started"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.02)
        worker.kill()

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, distributed.Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads=1"]
        command += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", f"--local-directory={tmp_path}"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=60)
            expected = serially(closed_loop, 16).results
            assert ensemble(closed_loop, 16, executor=client.get_executor()).results == expected

            killer = threading.Thread(target=kill_midway, args=(workers[0],))
            killer.start()
            result = ensemble(trial, 16, executor=client.get_executor())
            killer.join()
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert result.results == expected
    seeds = [int(path.name.split(".")[1]) for path in tmp_path.glob("*.started")]
    assert np.bincount(seeds).max() > 1, "no trial had to be repeated, so the worker was not killed midway"
