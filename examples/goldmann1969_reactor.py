"""Goldmann (1969), chapter 6: a catalyst's activity and decay, from 16 temperatures along a fixed bed.

The filter's model is the thesis's plug-flow reactor. Its true plant was proprietary, so a series of stirred tanks
stands in for it, and gives the model a bias. An activity is judged by the outlet concentration of A that the model
gives for it.
"""

from functools import partial

import numpy as np

from estimators import LeastSquaresFilter
from flowsheet import Loop, Record, compare
from flowsheet_cli import Claim, Section
from library.plants import GoldmannReactor, GoldmannTankSeries

FRESH = 3000.0
DECAY = 2000 / (95 * 9000)  # from 3000 to 1000 in 150 hours at 95 °C
THERMOCOUPLES = [f"T[{number}]" for number in range(1, 17)]
PANELS = ["activity", "outlet error"]
# Table 6.4: what each model estimates.
M2, M3, M4 = ["activity"], ["activity", "Tin", "decay"], ["activity", "Tin", "decay", "slope"]
# Table 6.1: the plug-flow model less the true plant, with fresh catalyst.
TABLE_6_1 = [-0.78, -1.3, -1.46, -1.31, -0.93, -0.36, 0.29, 0.91, 1.26, 1.18, 0.73, 0.2, -0.17, -0.36, -0.44, -0.46]
# Table 6.5, for the plug-flow model: the estimate every ten minutes, from each first guess.
TABLE_6_5 = {
    2500: [2783, 2854, 2890, 2917, 2930, 2939, 2950, 2956, 2959, 2962, 2966, 2968],
    2900: [2954, 2972, 2983, 2994, 2995, 2996, 3000, 3002, 3000, 2999, 3001, 3001],
    3100: [3019, 3010, 3011, 3016, 3013, 3012, 3014, 3014, 3010, 3009, 3010, 3009],
    3500: [3118, 3061, 3045, 3042, 3033, 3028, 3029, 3027, 3022, 3019, 3019, 3017],
}

plant = GoldmannTankSeries().compile()
model = GoldmannReactor().compile()
dt = 5.0
sensors = {"T": 1 / 1.96, "Tin": 1 / 1.96}  # 95 % of the readings are within 1 °C

stand_in = partial(Claim, stand_in=True)


def profile(reactor):
    """The 16 temperatures at time 0."""
    return reactor.simulate([0, dt])["T"][0]


def outlet(activity, reactor=model):
    """The share of A that is left at the outlet, for each activity."""
    return reactor.simulate(np.arange(len(activity)), parameters={"activity": list(activity)})["a[16]"]


def plant_log(reactor, duration, seed):
    """The true values and, as "<name>.measured", the readings. With no seed they are free of noise."""
    noise = dict.fromkeys(sensors, 0.0) if seed is None else sensors
    return Loop(reactor, dt=dt, sensors=noise).run(duration, seed=seed or 0)


def filtered(log, unknown, *, bias, start=model, biased=(), **options):
    """The thesis's filter, from the values of `start`. `bias` is the model's known error at each thermocouple."""
    readings = log["T.measured"] + bias
    inlet = log["Tin.measured" if "Tin" in unknown else "Tin"].copy()
    # Eq. 5.16 gives the first guess the weight of one sample, so the first row is what the guess predicts.
    readings[0], inlet[0] = profile(start), start.values["Tin"]
    record = Record(log.time, dict(zip(THERMOCOUPLES, readings.T, strict=True)) | {"Tin": inlet}, time_unit="min")
    used = sensors if "Tin" in unknown else {"T": sensors["T"]}
    # So short a run is over before a C compiler would be.
    estimator = LeastSquaresFilter(
        start.augment(unknown, bias=biased), dt, sensors=used, iterations=1, gate=np.inf, backend="vm", **options
    )
    return estimator.run(record)


def mean_activity(run, time):
    """The activity that each row of a run gives for `time`. Its mean along the bed decides the outlet."""
    lost = run["decay"] * run["Tin"] * time if "decay" in run else 0
    return run["activity"] - lost - (run["slope"] / 2 if "slope" in run else 0)


def tracking(run, log):
    """A run's present activity, and the percentage by which it misjudges the outlet."""
    estimated, true = mean_activity(run, run.time), log["activity"].mean(axis=1)
    columns = {"activity": estimated, "outlet error": 100 * (outlet(estimated) / outlet(true) - 1)}
    return Record(run.time, columns, units={"outlet error": "%"}, time_unit="min")


def truth(log):
    return Record(log.time, {"activity": log["activity"].mean(axis=1)}, time_unit="min")


def late_error(run):
    """The root mean square of the outlet's error, after the second hour."""
    return np.sqrt(np.mean(run["outlet error"][run.time > 120] ** 2))


def model_bias(activity=FRESH):
    """The model's error at each thermocouple, which the thesis finds off-line."""
    return profile(model.with_values({"activity": activity})) - profile(plant.with_values({"activity": activity}))


def convergence():
    log, bias = plant_log(plant, 120, seed=None), model_bias()
    runs = {guess: filtered(log, M2, bias=bias, start=model.with_values({"activity": guess})) for guess in TABLE_6_5}
    ours, std = {guess: run["activity"][2::2] for guess, run in runs.items()}, runs[2900]["activity.std"][2::2]
    gaps = {guess: np.abs(ours[guess] - paper) / std for guess, paper in TABLE_6_5.items()}
    worst, low, high = np.max(list(gaps.values())), FRESH - ours[2500][-1], ours[3500][-1] - FRESH
    claims = [
        stand_in(f"Activity after 2 h, from {guess}", paper[-1], round(ours[guess][-1]), holds=gaps[guess][-1] < 2)
        for guess, paper in TABLE_6_5.items()
    ]
    claims += [
        stand_in("All of table 6.5", "48 noisy values", f"within {worst:.1f} standard deviations", holds=worst < 3),
        stand_in("From below, and from above", "32 and 17 off", f"{low:.0f} and {high:.0f} off", holds=low > high),
    ]
    rows = [
        {"minutes": 10 * (row + 1)}
        | {f"from {guess}": f"{paper[row]} ({ours[guess][row]:.0f})" for guess, paper in TABLE_6_5.items()}
        for row in range(12)
    ]
    text = (
        "The first guess counts as one sample, so its error falls as 1 / (samples + 1). The temperatures are more "
        "sensitive to a low activity, and so a low guess weighs more. Our readings here are free of noise."
    )
    tables = {"Table 6.5: the thesis (and ours)": rows}
    figures = {"Convergence": compare({f"from {guess}": run for guess, run in runs.items()}, "activity")}
    return Section("Constant activity: model M2", text, claims=claims, tables=tables, figures=figures)


def cost_of_table_6_1(inlet):
    """The outlet's error in percent, when the plant differs from the model by the thesis's biases, uncorrected."""
    reactor = model.with_values({"Tin": inlet})
    run = filtered(plant_log(reactor, 120, seed=None), M2, bias=-np.array(TABLE_6_1), start=reactor)
    estimated, true = outlet([run["activity"][-1], FRESH], reactor)
    return 100 * (estimated / true - 1)


def ignored_bias(seed=0):
    log, bias = plant_log(plant, 120, seed), model_bias()
    runs = {"corrected": filtered(log, M2, bias=bias), "ignored": filtered(log, M2, bias=0)}
    runs = {label: tracking(run, log) for label, run in runs.items()}
    corrected, ignored = (abs(run["outlet error"][-1]) for run in runs.values())
    published = cost_of_table_6_1(95)
    claims = [
        stand_in("Outlet error, bias corrected", "0.43 %", f"{corrected:.1f} %", holds=corrected < 5),
        stand_in("Bias ignored", "large, and it stays", f"{ignored:.1f} %", holds=ignored > max(10, 2 * corrected)),
        Claim("Table 6.1's own biases ignored", "27.82 %", f"{published:.1f} %", holds=abs(published - 27.82) < 5),
    ]
    text = (
        f"The stand-in's bias is up to {np.abs(bias).max():.2f} K, and the thesis's 1.46 K. Ignored, either shifts the "
        "activity by about 1 %, which the outlet magnifies tenfold. The size depends on the operating point: the "
        f"thesis's outlet is at 130 °C, while its printed constants give {profile(model)[-1]:.0f} °C. With the inlet "
        f"at 100 °C, which gives 130 °C, its biases cost {cost_of_table_6_1(100):.0f} %. The rest is unexplained."
    )
    figure = compare(runs | {"true": truth(log)}, PANELS)
    return Section("The model's bias", text, claims=claims, figures={"Table 6.6: ignoring the bias": figure})


def decay(seed=0):
    log, bias = plant_log(plant.with_values({"decay": DECAY}), "8 h", seed), model_bias()
    memories = {"growing": {}, "oscillating": {"horizon": 10}, "exponential": {"forgetting": 0.9}}
    m2 = {f"M2, {name}": filtered(log, M2, bias=bias, **memory) for name, memory in memories.items()}
    m3 = filtered(log, M3, bias=bias)
    runs = {label: tracking(run, log) for label, run in (m2 | {"M3, growing": m3}).items()}
    growing, *limited, right = map(late_error, runs.values())
    control = filtered(plant_log(plant, "8 h", seed), M2, bias=bias, horizon=10)
    alarms, false = ((run["status"] == "model_mismatch").sum() for run in (m2["M2, oscillating"], control))
    forecast, final = mean_activity(m3, log.time[-1]), log["activity"][-1].mean()
    miss = 100 * np.sqrt(np.mean((forecast[log.time > 120] / final - 1) ** 2))
    rate, std = m3["decay"][-1] / DECAY, m3["decay.std"][-1] / DECAY
    errors = f"{limited[0]:.1f} and {limited[1]:.1f} % against {growing:.1f} %"
    claims = [
        stand_in("Decay ignored (M2)", "limited memory does better", errors, holds=max(limited) < growing),
        stand_in("Comparing memories", "exposes it", f"{alarms} alarms; {false} with no decay", holds=alarms > false),
        stand_in("Decay estimated (M3)", "accurate", f"outlet {right:.1f} % off", holds=right < growing / 2),
        stand_in("Its rate over the true one", 1, f"{rate:.2f} ± {std:.2f}", holds=abs(rate - 1) < 3 * std < 0.5),
        stand_in("Its forecast for hour 8", "accurate after 2 h", f"activity {miss:.1f} % off", holds=miss < 2),
    ]
    forecasts = {
        label: Record(log.time[6:], {"activity at 8 h": values[6:]}, time_unit="min")
        for label, values in (("forecast", forecast), ("true", np.full(len(log), final)))
    }
    figures = {"Figures 6.1 and 6.5": compare(runs | {"true": truth(log)}, PANELS), "Figure 6.3": compare(forecasts)}
    text = (
        "Errors are root mean squares after the second hour. The thesis's text gives no memory lengths: ours are 10 to "
        "20 samples, and a factor of 0.9. An alarm is a sample with the status model_mismatch, which a limited memory "
        "reports when it disagrees with the growing one."
    )
    return Section("Decay: models M2 and M3", text, claims=claims, figures=figures)


def local_decay(seed=0):
    local = plant.with_values({"decay": DECAY, "local": 1})
    aged = local.simulate([0, 16 * 60])["activity"][-1]
    log = plant_log(local.with_values({"activity": aged}), "8 h", seed)
    start, bias = model.with_values({"activity": aged.mean()}), model_bias(aged.mean())
    runs = {
        "M3": filtered(log, M3, bias=bias, start=start),
        "M4": filtered(log, M4, bias=bias, start=start),
        "M4, exponential": filtered(log, M4, bias=bias, start=start, forgetting=0.95),
        "M4, old bias": filtered(log, M4, bias=model_bias(), start=start),
    }
    runs = {label: tracking(run, log) for label, run in runs.items()}
    m3, m4, _, stale = map(late_error, runs.values())
    ends, close = f"{aged[0]:.0f} to {aged[-1]:.0f}", np.allclose(aged[[0, -1]], [2785, 2720], rtol=0, atol=10)
    claims = [
        stand_in("Activity along the bed at 16 h", "2785 to 2720", ends, holds=close),
        stand_in("A sloping profile (M4)", "changes little", f"{m4:.1f} % off; M3 {m3:.1f} %", holds=abs(m4 - m3) < 5),
        stand_in("The biases", "need updating", f"{stale:.1f} % off with the old ones", holds=stale > 1.5 * m4),
    ]
    text = "Hours 16 to 24 of a catalyst that decays with its own temperature. The biases are found anew at hour 16."
    figure = compare(runs | {"true": truth(log)}, PANELS)
    return Section("Local decay: model M4", text, claims=claims, figures={"Figure 6.7": figure})


def too_many_unknowns(seed=0):
    """The activity, three constants of the model and all 16 biases."""
    unknown = [*M2, "k2", "k3", "k4"]
    prior = {name: 0.01 * abs(model.values[name]) for name in unknown} | {f"{name}.bias": 0.5 for name in THERMOCOUPLES}
    log, options = plant_log(plant, "4 h", seed), {"bias": model_bias(), "biased": "T", "initial_std": prior}
    runs = {f"c = {c:g}": filtered(log, unknown, forgetting=c, **options) for c in (1, 0.95, 0.9)}
    growth = runs["c = 0.9"]["activity.std"][-1] / runs["c = 0.9"]["activity.std"][0]
    claims = [stand_in("20 unknowns, forgetting", "the uncertainty grows", f"{growth:.0f} times", holds=growth > 2)]
    report = model.augment(unknown, bias="T").observability("T")
    text = f"Forgetting wears away the prior, and no reading replaces it. The observability report says: {report}"
    figure = compare(runs, "activity.std")
    return Section("Estimating the biases too", text, claims=claims, figures={"Figure 6.6": figure})


def study():
    yield convergence()
    yield ignored_bias()
    yield decay()
    yield local_decay()
    yield too_many_unknowns()
