"""Goldmann (1969), chapter 5: reconciling a column's nine instruments, and finding their biases and drifts.

The model is three steady balances. The six values of the feed and the bottoms are unknown constants, which give the
three of the product. All nine are read every five minutes. The nominal point is inferred and the enthalpy is a
stand-in, and so are the sizes of the bottoms' bias and drift, which the thesis's text does not give.
"""

from functools import partial

import numpy as np

from estimators import LeastSquaresFilter
from flowsheet import Disturbance, Loop, Ramp, Record, Sensor, compare, ensemble
from flowsheet_cli import Claim, Section
from library.plants import GoldmannColumn

UNKNOWN = ["FB", "TB", "cB", "FF", "TF", "cF"]
READ = [*UNKNOWN, "FP", "TP", "cP"]
EQ_5_17 = [0.457, 3.14, 0.39e-6, 1.05, 0.0276, 0.277e-4, 0.116, 0.0755, 0.238e-3]  # variances, for ±2 % and ±3 %
EQ_5_18 = [2.856, 19.625, 0.108e-5, 6.562, 0.172, 0.769e-4, 0.725, 0.472, 0.661e-3]  # for ±5 %
DRIFT, BIAS = 0.5, 1.0  # percent an hour, and percent
PRIOR = 0.5  # the standard deviation that the filter expects of either, in the same units

plant = GoldmannColumn().compile()
dt = 5.0
AS_PRINTED = {"gate": np.inf, "backend": "vm"}  # the thesis leaves out no reading
sensors = dict(zip(READ, np.sqrt(EQ_5_17), strict=True))
# One percent of each value, and one percent an hour of each rate.
PERCENT = {name: value / 100 for name, value in plant.steady_state().items() if name in READ}
PERCENT |= {f"{name}.bias": PERCENT[name] for name in READ} | {f"{name}.rate": PERCENT[name] / 60 for name in READ}

INSTRUMENTS = {
    "normal": {name: Sensor(std) for name, std in sensors.items()},
    "rectangular": {name: Sensor(1.96 * std / 3**0.5, noise="uniform") for name, std in sensors.items()},
    "correlated": {name: Sensor(0.8 * std / 0.96**0.5, correlation=0.2) for name, std in sensors.items()},  # eq. 5.19
    "±5 %": {name: Sensor(variance**0.5) for name, variance in zip(READ, EQ_5_18, strict=True)},
    "none": dict.fromkeys(READ, Sensor()),
}
# Table 5.2: the factors on the variances that the filter assumes of its first guess and of the instruments.
ENSEMBLES = {
    "E1": (1, 1, "normal"),
    "E2": (1e4, 1, "normal"),
    "E3": (1e20, 1, "normal"),
    "E4": (0.1, 1, "normal"),
    "E5": (2, 1, "normal"),
    "E6": (1, 4, "normal"),
    "E7": (1, 0.25, "normal"),
    "E8": (1, 0.04, "normal"),
    "E9": (1, 1, "rectangular"),
    "E10": (1e4, 1, "rectangular"),
    "E11": (1, 1, "correlated"),
    "E12": (1e4, 1, "correlated"),
    "E13": (1e4, 1, "±5 %"),
    "plain": (1e4, 1, "normal"),  # ours: E2 without the extra sample of eq. 5.16
}

claim = partial(Claim, stand_in=True)  # every number here rests on the stand-in enthalpy


def filter_model(*, biased=(), drifting=()):
    """The six unknowns as states, with "<name>.bias" for each biased sensor and "<name>.rate" for each drift."""
    rates = {f"{name}.rate": Disturbance(states=name) for name in drifting}
    return plant.augment(UNKNOWN, bias=biased).augment(disturbances=rates)


def plant_log(seed, *, biased=(), drifting=(), noise="normal", samples=50):
    """The true values and, as "<name>.measured", the readings."""
    faulty = {name: Sensor(INSTRUMENTS[noise][name].std, bias=BIAS * PERCENT[name]) for name in biased}
    end = dt * (samples - 1)
    ramps = {
        name: Ramp({0: plant.values[name], end: plant.values[name] + DRIFT * PERCENT[f"{name}.rate"] * end})
        for name in drifting
    }
    return Loop(plant, dt=dt, sensors=INSTRUMENTS[noise] | faulty).run(end, disturbances=ramps, seed=seed)


def filtered(log, *, biased=(), drifting=(), horizon=None):
    """A filter's run over a log. Only its biases and drifts have a prior."""
    model = filter_model(biased=biased, drifting=drifting)
    prior = {name: PRIOR * PERCENT[name] for name in model.states if name not in UNKNOWN}
    # So short a run is over before a C compiler would be.
    estimator = LeastSquaresFilter(model, dt, sensors=sensors, initial_std=prior, horizon=horizon, **AS_PRINTED)
    return estimator.run(log, columns={name: f"{name}.measured" for name in READ})


def in_percent(run, *names):
    """Estimated biases and rates with their standard deviations, in percent and in percent an hour."""
    columns = {name + part: run[name + part] / PERCENT[name] for name in names for part in ("", ".std")}
    units = {name: "%/h" if name.endswith(".rate") else "%" for name in names}
    return Record(run.time, columns, units=units, time_unit="min")


def last(run, name):
    """The final estimate and its standard deviation."""
    return run[name][-1], run[f"{name}.std"][-1]


def trial(seed, runs=ENSEMBLES):
    """For each run, the errors of the product's temperature and of the feed's drift, at every fifth sample."""
    random = np.random.default_rng(seed)
    guess = {name: random.normal(plant.values[name], sensors[name]) for name in UNKNOWN} | {"FF.rate": 0.0}
    guess_std = {name: sensors[name] for name in UNKNOWN} | {"FF.rate": PRIOR * PERCENT["FF.rate"]}
    estimator = LeastSquaresFilter(
        filter_model(drifting=["FF"]), dt, sensors=sensors | guess_std, initial=guess, iterations=1, **AS_PRINTED
    )
    at_guess = plant.steady_state(inputs={name: guess[name] for name in UNKNOWN})
    logs = {noise: plant_log(seed, drifting=["FF"], noise=noise) for noise in {noise for *_, noise in runs.values()}}
    errors = {}
    for run, (guess_factor, sensor_factor, noise) in runs.items():
        log, assumed = logs[noise], INSTRUMENTS["±5 %" if noise == "±5 %" else "normal"]
        # Eq. 5.16 weighs the guess by its own variances and by one sample more. Both go in as readings.
        estimator.reset()
        estimator.tune(sensors={name: std * guess_factor**0.5 for name, std in guess_std.items()})
        estimator.correct(guess)
        estimator.tune(sensors={name: sensor.std * sensor_factor**0.5 for name, sensor in assumed.items()})
        if run != "plain":
            estimator.correct({name: at_guess[name] for name in READ})
        rows = zip(*(log[f"{name}.measured"] for name in READ), strict=True)
        first, *later = (dict(zip(READ, row, strict=True)) for row in rows)
        estimates = [estimator.correct(first), *(estimator.step(measurements=row) for row in later)][4::5]
        errors[run] = {
            "TP": np.array([estimate["TP"] for estimate in estimates]) - log["TP"][4::5],
            "drift": np.array([estimate["FF.rate"] for estimate in estimates]) / PERCENT["FF.rate"] - DRIFT,
        }
    return errors


def statistics(results):
    """For each run, the root mean square errors over the trials, and the drift's mean error with its standard error."""
    records = {}
    for run in results[0]:
        TP, drift = (np.array([result[run][name] for result in results]) for name in ("TP", "drift"))
        columns = {"RMS TP": np.sqrt((TP**2).mean(axis=0)), "RMS drift": np.sqrt((drift**2).mean(axis=0))}
        columns["mean drift error"] = drift.mean(axis=0)
        columns["mean drift error.std"] = drift.std(axis=0) / len(drift) ** 0.5
        units = {"RMS TP": "K", "RMS drift": "%/h", "mean drift error": "%/h"}
        records[run] = Record(dt * np.arange(4, 50, 5), columns, units=units, time_unit="min")
    return records


def ensembles(seeds=100):
    runs = statistics(ensemble(trial, seeds).results)

    def improves(subject, name, *order):
        errors = [runs[run][name][1] for run in order]
        ours = ", ".join(f"{error:.3f}" for error in errors) + " " + runs["E1"].units[name]
        return claim(f"{subject} ({', '.join(order)})", "converges sooner", ours, holds=all(np.diff(errors) < 0))

    def no_worse(subject, *pairs):
        ratio = max(runs[run]["RMS drift"][-1] / runs[usual]["RMS drift"][-1] for run, usual in pairs)
        return claim(subject, "no worse", f"{ratio:.2f} times the final error", holds=ratio < 1.3)

    gain = abs(runs["E3"]["RMS TP"][1] / runs["E2"]["RMS TP"][1] - 1)
    stable = sum(all(np.diff(runs[f"E{number}"]["RMS TP"][1::2]) < 0) for number in range(1, 14))
    usual, coarse = runs["E2"]["mean drift error"][-1], runs["E13"]["mean drift error"][-1]
    added, plain = abs(coarse - usual) / DRIFT, runs["plain"]["RMS TP"][-1] / runs["E2"]["RMS TP"][-1]
    claims = [
        improves("TP, vaguer guess", "RMS TP", "E4", "E1", "E5", "E2"),
        improves("Drift, vaguer guess", "RMS drift", "E4", "E1", "E5", "E2"),
        claim("Vaguer still (E3)", "no further gain", f"{100 * gain:.3f} % different", holds=gain < 0.01),
        improves("TP, smaller sensor variances", "RMS TP", "E6", "E1", "E7", "E8"),
        claim("Wrong statistics", "stay stable", f"{stable} of 13 converge", holds=stable == 13),
        no_worse("Rectangular noise (E9, E10)", ("E9", "E1"), ("E10", "E2")),
        no_worse("Correlated noise (E11, E12)", ("E11", "E1"), ("E12", "E2")),
        claim("±5 % instruments (E13)", "add little bias", f"{100 * added:.1f} % of the drift", holds=added < 0.1),
    ]
    panels = ["RMS TP", "RMS drift", "mean drift error"]
    rows = [
        {"run": run, "guess ×": guess, "sensors ×": sensor, "noise": noise}
        | {f"{name} at {n}": round(runs[run][name][n // 5 - 1], 3) for name in panels[:2] for n in (10, 50)}
        for run, (guess, sensor, noise) in ENSEMBLES.items()
    ]
    groups = {
        "Figures 5.2 to 5.6: the guess's variance": ["E4", "E1", "E5", "E2", "plain"],
        "Figure 5.7: the sensors' variances": ["E6", "E1", "E7", "E8"],
        "Figures 5.8 to 5.10: other noise": ["E2", "E10", "E12", "E13"],
    }
    figures = {caption: compare({run: runs[run] for run in group}, panels) for caption, group in groups.items()}
    text = (
        f"Errors over {seeds} trials, while the feed drifts by {DRIFT} % an hour. Convergence is the RMS error at the "
        "10th sample. The thesis plots the trials' mean, which hides how a vague guess lets the drift scatter.\n\n"
        "It did not expect smaller sensor variances to help. Only their ratio to the guess's variance matters, so they "
        "act as a vaguer guess. Even the vaguest counts as one sample in eq. 5.16, with a product temperature that is "
        f'some 5 K off. The run "plain" leaves that sample out, and ends with {plain:.2f} times the error in TP.'
    )
    return Section("Wrong statistics: E1 to E13", text, claims=claims, tables={"Table 5.2": rows}, figures=figures)


def right_model(seed=0):
    steady = plant_log(seed)
    s1, counts = filtered(steady), np.arange(1, len(steady) + 1)
    means = Record(steady.time, {name: steady[f"{name}.measured"].cumsum() / counts for name in READ}, time_unit="min")
    gap = max(abs(s1[name][-1] - means[name][-1]) / sensors[name] * len(steady) ** 0.5 for name in READ)
    s2 = in_percent(filtered(steady, biased=["FB"]), "FB.bias")
    s3 = in_percent(filtered(steady, drifting=["FB"]), "FB.rate")
    s4 = in_percent(filtered(plant_log(seed, biased=["FB"]), biased=["FB"]), "FB.bias")

    def finds(subject, run, name, true, false):
        value, std = last(run, name)
        ours = f"{value:.2f} ± {std:.2f} {run.units[name]}"
        return claim(subject, f"finds {true:g}", ours, holds=abs(value - true) < 3 * std < abs(value - false))

    slower = last(s4, "FB.bias")[1] / last(s3, "FB.rate")[1]
    claims = [
        claim("Filtering and averaging (S1)", "agree", f"within {gap:.1f} standard errors", holds=gap < 3),
        finds("No bias (S2)", s2, "FB.bias", 0, BIAS),
        finds("No drift (S3)", s3, "FB.rate", 0, DRIFT),
        finds("A biased flowmeter (S4)", s4, "FB.bias", BIAS, 0),
        claim("A bias, beside a drift", "converges more slowly", f"{slower:.0f} times as uncertain", holds=slower > 1),
    ]
    figures = {
        "Figure 5.11: filtering and averaging": compare({"filter": s1, "mean": means, "true": steady}, ["FF", "TP"]),
        "Figures 5.12 to 5.14: bias and drift": compare({"S2": s2, "S3": s3, "S4": s4}, ["FB.bias", "FB.rate"]),
    }
    return Section("One bias or drift: S1 to S4", "Bands are two standard deviations.", claims=claims, figures=figures)


def wrong_model(seed=0, horizon=10):
    log = plant_log(seed, drifting=["FB"])
    s5, s6, control = filtered(log), filtered(log, horizon=horizon), filtered(plant_log(seed), horizon=horizon)
    share = (s5["FB"][-1] - log["FB"][0]) / (log["FB"][-1] - log["FB"][0])
    off = abs(s5["TP"][-1] - log["TP"][-1])
    jumps = np.diff(s6["TP"])[2 * horizon - 2 :: horizon]  # where the memory is cut
    listed = ", ".join(f"{jump:.1f}" for jump in jumps)
    alarms, false_alarms = ((run["status"] == "model_mismatch").sum() for run in (s6, control))
    claims = [
        claim("An ignored drift (S5)", "gives the average", f"{share:.2f} of the change", holds=abs(share - 0.5) < 0.1),
        claim("Its product temperature", "seriously wrong", f"{off:.1f} K off", holds=off > 3 * sensors["TP"]),
        claim("Oscillating memory (S6)", "jumps show the drift", f"{listed} K", holds=all(jumps < -sensors["TP"])),
    ]
    text = (
        f"The bottoms drift by {DRIFT} % an hour, and the model has them constant. The oscillating memory holds "
        f"{horizon} to {2 * horizon} samples. The filter itself reports model_mismatch in {alarms} of {len(log)} "
        f"samples, and in {false_alarms} when nothing drifts."
    )
    figure = compare({"growing (S5)": s5, "oscillating (S6)": s6, "true": log}, ["FB", "FP", "TP"])
    return Section("A wrong model: S5 and S6", text, claims=claims, figures={"Figures 5.15 to 5.19": figure})


def too_many_unknowns(seed=0):
    faults, feed = {"biased": ["FP"], "drifting": ["FF"]}, ["FF", "TF", "cF"]
    report = filter_model(biased=READ, drifting=feed).observability(READ)
    noisy, clean = (plant_log(seed, **faults, noise=noise, samples=100) for noise in ("normal", "none"))
    s7 = in_percent(filtered(noisy, biased=READ, drifting=feed), "FF.rate")
    s9 = in_percent(filtered(plant_log(seed, **faults, samples=40), biased=READ, drifting=feed, horizon=20), "FP.bias")
    kept = READ
    for sample in (19, 39, 59, 79):  # S8 drops the biases below 0.1 %, every 20 samples
        run = filtered(clean, biased=kept, drifting=feed)
        kept = [name for name in kept if abs(run[f"{name}.bias"][sample]) >= 0.1 * PERCENT[name]]
    suspects = {"all nine (S7)": READ, f"{', '.join(kept)} (S8)": kept, "FP alone": ["FP"]}
    runs = {
        label: in_percent(filtered(clean, biased=names, drifting=feed), *(f"{name}.bias" for name in names))
        for label, names in suspects.items()
    }
    (nine, nine_std), (few, _), (alone, alone_std) = (last(run, "FP.bias") for run in runs.values())
    (rate, std), lost, hidden = last(s7, "FF.rate"), last(s9, "FP.bias")[1], sum(map(len, report.hidden))
    found = abs(rate - DRIFT) < 3 * std < DRIFT
    claims = [
        claim("18 unknowns: the drift (S7)", f"finds {DRIFT}", f"{rate:.2f} ± {std:.2f} %/h", holds=found),
        claim("The biases", "cannot be cross-checked", f"{hidden} unknowns are hidden", holds=not report.observable),
        claim("The biased meter", "slowly nears 1 %", f"stalls at {nine:.2f} ± {nine_std:.2f} %", holds=nine > 0.5),
        claim("Dropping small biases (S8)", "slightly better", f"{few:.2f} %", holds=nine < few < BIAS),
        claim("Oscillating memory (S9)", "a singular matrix", f"± {lost:.0f} % at the cut", holds=lost > 100 * PRIOR),
    ]
    text = (
        f"Nine biases and three drifts are estimated, and only the product's flowmeter is off, by {BIAS:g} %. The "
        f"observability report says: {report}\n\n"
        "Any other steady state fits as well, if the biases make up the difference. Three balances check only three "
        "combinations of the nine, so the prior shares out the blame, and S9 fails when it forgets that prior. With "
        f"this meter as the only suspect, the filter gives {alone:.2f} ± {alone_std:.2f} %. The biases shown are from "
        "readings without noise, which would blur the point."
    )
    figure = compare(runs, ["FP.bias", "FF.bias"])
    return Section("Too many unknowns: S7 to S9", text, claims=claims, figures={"Figure 5.20": figure})


def study():
    yield ensembles()
    yield right_model()
    yield wrong_model()
    yield too_many_unknowns()
