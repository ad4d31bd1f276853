"""How the times of a benzene, toluene and p-xylene column grow with its trays, and its controller beside IPOPT."""

import subprocess
import sys
from math import log
from statistics import median
from time import perf_counter

from benchmarks.measuring import in_fresh_process, row, table

TRAYS = (15, 30, 150)
DT, SAMPLES = 60.0, 8
# Both methods get the same step: one of the two-stage Radau method.
STEP = {"integrator": "radau3", "substeps": 1}


def build(trays):
    from flowsheet import Flowsheet, Input
    from library import Column, Feed, Mixture

    plant = Flowsheet()
    aromatics = Mixture(["benzene", "toluene", "p-xylene"])
    plant.feed = Feed(fluid=aromatics, flow="100 kmol/h", composition=[0.3, 0.4, 0.3], temperature="100 degC")
    plant.column = Column(
        stages=trays + 2,
        holdup="1 kmol",
        reflux=Input(90, "kmol/h", min=40, max=200),
        boilup=Input(115, "kmol/h", min=40, max=250),
    )
    plant.feed >> plant.column
    return plant


def step_time(model, trays, method):
    """The median over a run in which the distillate is to lose toluene."""
    from flowsheet import Loop
    from mpc import NMPC

    top = f"column.temperature[{trays}]"
    started = perf_counter()
    moves = {"column.reflux": 0.1, "column.boilup": 0.1}
    controller = NMPC(model, DT, horizon=10, track={top: 1}, moves=moves, method=method, **STEP)
    built = perf_counter() - started
    record = Loop(model, controller=controller).run(SAMPLES * DT, setpoints={top: model.steady_state()[top] - 0.5})
    if record.performance().failed_solves:
        raise RuntimeError(f"{method} failed on {trays} trays.")
    return built, record.performance().step_time["median"], record[top][-1]


def measure(trays, methods):
    build(3).compile().steady_state()  # takes the imports and the tables out of the figures
    times = {"compile": [], "steady": []}
    for _ in range(3):
        started = perf_counter()
        model = build(trays).compile()
        compiled = perf_counter()
        point = model.steady_state()
        times["compile"].append(compiled - started)
        times["steady"].append(perf_counter() - compiled)
    result = {name: median(values) for name, values in times.items()} | {"states": len(model.states)}
    return result | {method: step_time(model.with_values(point), trays, method) for method in methods}


def from_cold(trays):
    started = perf_counter()
    code = f"from benchmarks.column import build; build({trays}).compile().steady_state()"
    subprocess.run([sys.executable, "-c", code], check=True)
    return perf_counter() - started


def trays():
    table(
        "Trays",
        "States",
        "Compile, s",
        "Growth",
        "Steady state, s",
        "Growth",
        "RTI step, ms",
        "Growth",
        "RTI set-up, s",
    )
    results, before = {}, None
    for count in TRAYS:
        result = results[count] = in_fresh_process(measure, count, ("rti", "ipopt") if count == 30 else ("rti",))
        times, cells = (result["compile"], result["steady"], 1e3 * result["rti"][1]), []
        for now, then in zip(times, before[1] if before else times, strict=True):
            cells += [now, f"{log(now / then) / log(count / before[0]):.2f}" if before else ""]
        row([count, result["states"], *cells, result["rti"][0]])
        before = count, times
    (_, fast, reached), (_, slow, wanted) = results[30]["rti"], results[30]["ipopt"]
    table("30 trays", "At rest from starting Python, s", "RTI, ms", "IPOPT, ms", "Ratio", "Final difference, K")
    row(["", from_cold(30), 1e3 * fast, 1e3 * slow, slow / fast, abs(reached - wanted)])
