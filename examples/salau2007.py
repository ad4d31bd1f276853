"""Salau, Secchi and Trierweiler (2007): five extended Kalman filters on six spherical tanks.

The filters read h1 and h2, and their model lacks a leak and has two wrong valves. Levels are in cm and time is in
minutes. The paper gives no dimensions, so all of ours are stand-ins, and only ratios of ITAE can be compared.
"""

from functools import partial

import numpy as np
import scipy.linalg

from estimators import EKF, MHE, ConstrainedEKF
from flowsheet import PRBS, Loop, Record, compare, ensemble
from flowsheet_cli import Claim, Section
from library.plants import SextupleTank

LEVELS, UNKNOWN = ["h1", "h2", "h5", "h6"], ["R1", "R2", "leak1", "leak2"]
TABLE_3 = {  # the ITAE of LEVELS, and then of UNKNOWN
    "EKF": [1023.6, 1137.5, 4070.2, 222.4],
    "CEKF": [2185.8, 2489.0, 4040.7, 83.5],
    "DEKF": [2185.8, 2488.8, 4040.6, 83.5],
    "MDEKF": [2185.9, 2489.3, 4040.6, 83.3],
    "CtEKF": [795.5, 864.0, 4074.5, 266.4],
    "EKF est": [81.3, 91.6, 112.7, 24.5, 157009, 13972, 19654, 23733],
    "CEKF est": [151.8, 123.1, 547.1, 39.9, 668100, 35161, 113071, 97109],
    "DEKF est": [151.7, 123.2, 547.4, 40.0, 668511, 35276, 113111, 97197],
    "MDEKF est": [151.1, 122.7, 545.5, 39.6, 666250, 34903, 112818, 96851],
    "CtEKF est": [95.1, 107.5, 28.2, 34.6, 37947, 23168, 10147, 11143],
}
PAPER = {label: dict(zip(LEVELS + UNKNOWN, row, strict=False)) for label, row in TABLE_3.items()}
FILTERS = {
    "EKF": partial(EKF, method="continuous-discrete"),
    "CEKF": ConstrainedEKF,
    "DEKF": partial(EKF, method="discrete"),
    "MDEKF": partial(EKF, method="modified-discrete"),
    "CtEKF": partial(EKF, method="continuous"),
    "MHE": partial(MHE, horizon=5, method="rti"),
}
Q, R = 1.0, 10.0  # the paper's tuning, read as intensities
claim = partial(Claim, stand_in=True)

model = SextupleTank().compile()
augmented = model.augment(unknown=UNKNOWN)
dt = 0.1
sensors = {"h1": 0.05, "h2": 0.05}
columns = {name: f"{name}.measured" for name in sensors}


def experiment(seed=0, *, dt=dt, valves=1.1):
    """A log of 100 min. The seed draws the feeds and the sensors' noise; `valves` is the factor on R1 and R2."""
    feeds = {"F1": PRBS(6500, 8500, 5, seed=2 * seed), "F2": PRBS(6500, 8500, 5, seed=2 * seed + 1)}
    splits = {"x1": {0: 0.7, 50: 0.3}, "x2": {0: 0.7, 50: 0.3}}
    faults = {"R1": valves * model.values["R1"], "R2": valves * model.values["R2"], "leak1": 1000, "leak2": 0}
    return Loop(model, dt=dt, sensors=sensors).run(100, inputs=feeds | splits, disturbances=faults, seed=seed)


def estimate(label, model, log, *, convert_r=True, prior=10, **options):
    """Run a filter with Q·dt and R/dt a sample. The unknowns start with a spread of `prior` times their errors."""
    dt = log.time[1]
    spread = {"R1": 220 * prior, "R2": 220 * prior, "leak1": 1000 * prior, "leak2": 1000 * prior}
    estimator = FILTERS[label](
        model,
        dt,
        sensors=dict.fromkeys(sensors, np.sqrt(R / dt if convert_r else R)),
        process_noise=dict.fromkeys(model.states, np.sqrt(Q * dt)),
        initial_std={name: spread.get(name, 1.0) for name in model.states},
        backend="vm",  # each filter runs once, so compiling would take longer than it saves
        **options,
    )
    return estimator.run(log, columns=columns)


def itae(run, log):
    errors = {name: np.abs(run[name] - log[name]) for name in LEVELS + UNKNOWN if name in run}
    return {name: np.trapezoid(log.time * error, log.time) for name, error in errors.items()}


def ratios(first, second, names=LEVELS):
    return np.array([first[name] / second[name] for name in names])


def listed(numbers):
    return ", ".join(f"{number:.2f}" if number > 0.1 else f"{number:.1g}" for number in numbers)


def rows(scores, heading="filter"):
    return [{heading: label} | {name: round(value) for name, value in row.items()} for label, row in scores.items()]


def figure(log, runs, names):
    """The estimates without their bands, which say little when R is thousands of times the sensors' variance."""
    bare = {}
    for label, run in {**runs, "plant": log}.items():
        units = {name: run.units[name] for name in names if name in run}
        bare[label] = Record(log.time, {name: run[name] for name in units}, units=units, time_unit="min")
    return compare(bare, names)


def table_3(log):
    runs = {label: estimate(label, model, log) for label in FILTERS}
    runs |= {f"{label} est": estimate(label, augmented, log) for label in FILTERS}
    ours = {label: itae(run, log) for label, run in runs.items()}

    def gap(scores, labels):
        pairs = [(scores[label + est], scores["DEKF" + est]) for label in labels for est in ("", " est")]
        return max(np.abs(ratios(one, dekf, dekf) - 1).max() for one, dekf in pairs)

    def better(subject, first, second, names):
        """The paper has `first` ahead. A lead counts if it is 10 % or more."""
        paper, found = (ratios(scores[first], scores[second], names) for scores in (PAPER, ours))
        subject = f"{subject}: {first} / {second}, {' '.join(names)}"
        return claim(subject, listed(paper), listed(found), holds=found.max() < 0.9)

    discrete = [gap(scores, ["CEKF", "MDEKF"]) for scores in (PAPER, ours)]
    claims = [
        claim("CEKF and MDEKF equal DEKF, within", *(f"{one:.2%}" for one in discrete), holds=discrete[1] < 0.05),
        better("Estimation helps", "DEKF est", "DEKF", ["h1", "h2", "h5"]),
        better("Estimation helps", "DEKF est", "DEKF", ["h6"]),
        better("Continuous is better", "EKF", "DEKF", ["h1", "h2"]),
        better("Continuous is better", "CtEKF", "DEKF", ["h1", "h2"]),
        better("Discrete is better", "DEKF", "EKF", ["h6"]),
        better("Continuous is better", "EKF est", "DEKF est", UNKNOWN),
        better("Continuous is better", "CtEKF est", "DEKF est", UNKNOWN),
    ]
    shown = {"states only": runs["DEKF"], "with valves and leaks": runs["DEKF est"]}
    return Section(
        "Table 3",
        'All filters have the same Q and R, converted to the sampling interval. "est" also estimates both valves and '
        "both leaks. MHE is our addition.",
        claims=claims,
        tables={"Our ITAE": rows(ours), "The paper's ITAE": rows(PAPER)},
        figures={"DEKF with and without the unknowns": figure(log, shown, ["h1", "h5", "R1", "leak1"])},
    )


def unconverted(log, model=model, **options):
    """The ITAE of an EKF that keeps R = 10 a sample, and of the DEKF with R/dt."""
    runs = estimate("EKF", model, log, convert_r=False, **options), estimate("DEKF", model, log, **options)
    return [itae(run, log) for run in runs]


def the_gap(log):
    paper = ratios(PAPER["EKF"], PAPER["DEKF"])
    found = {one.time[1]: ratios(*unconverted(one)) for one in (experiment(dt=1.0), experiment(dt=0.5), log)}
    ours = found[log.time[1]]
    holds = np.abs(ours / paper - 1).max() < 0.2
    return Section(
        "Where the gap comes from",
        "The paper converts Q and R for its discrete filters. If the EKF kept R = 10 in its gain while they took "
        "R/dt, it trusted the readings more. It would then follow the measured levels better, and push more of the "
        "model's error into h6. At dt = 1 min the conversion changes nothing.",
        claims=[claim(f"EKF with R unconverted / DEKF, {' '.join(LEVELS)}", listed(paper), listed(ours), holds=holds)],
        tables={
            "EKF with R unconverted over DEKF": [
                {"dt, min": dt} | dict(zip(LEVELS, row.round(2), strict=True)) for dt, row in found.items()
            ]
        },
    )


def the_prior(log):
    scores = {}
    for prior in (1, 10, 100):
        pair = unconverted(log, augmented, prior=prior)
        scores |= {f"{prior}, EKF with R unconverted": pair[0], f"{prior}, DEKF": pair[1]}
    helps = ratios(scores["100, DEKF"], itae(estimate("DEKF", model, log), log))
    leads = ratios(scores["10, EKF with R unconverted"], scores["10, DEKF"], UNKNOWN)
    claims = [
        claim(subject, listed(ratios(PAPER[first], PAPER[second], names)), listed(ours), holds=ours.max() < 0.9)
        for subject, first, second, names, ours in [
            ("Prior 100: DEKF est / DEKF, h1 h2 h5 h6", "DEKF est", "DEKF", LEVELS, helps),
            ("Prior 10: EKF est with R unconverted / DEKF est, the unknowns", "EKF est", "DEKF est", UNKNOWN, leads),
        ]
    ]
    return Section(
        "The initial covariance",
        "At a steady state two levels cannot tell four unknowns apart, so only the changing feeds do. With R = 10 the "
        "filters learn slowly from those, and the initial covariance, which the paper does not give, decides the "
        "result. With a small one, part of the error of R2 stays in a leak that does not exist, and so in h6. "
        "The prior is the initial spread of the unknowns, in multiples of their errors.",
        claims=claims,
        tables={"ITAE by prior": rows(scores, "prior")},
    )


def constrained(seed):
    """With the valves 10 % below the model's, a free filter explains the high levels by a negative leak."""
    log = experiment(seed, dt=0.5, valves=0.9)
    limits = {"leak1": (0, None), "leak2": (0, None)}
    runs = {"DEKF": estimate("DEKF", augmented, log)}
    return log, runs | {label: estimate(label, augmented, log, limits=limits) for label in ("CEKF", "MHE")}


def active_constraints(seeds=3):
    trials = ensemble(constrained, seeds).results
    scores = {label: [itae(runs[label], log) for log, runs in trials] for label in ("DEKF", "CEKF", "MHE")}
    means = {label: {name: np.mean([one[name] for one in each]) for name in each[0]} for label, each in scores.items()}
    claims = []
    for label in ("CEKF", "MHE"):
        for names in (["h5", "h6"], UNKNOWN):
            found = ratios(means[label], means["DEKF"], names)
            paper, holds = ("could improve", found.max() < 0.9) if label == "CEKF" else ("not tried", None)
            claims.append(claim(f"With limits: {label} / DEKF, {' '.join(names)}", paper, listed(found), holds=holds))
    return Section(
        "Active constraints",
        "The paper leaves this case open. Here the valves err the other way, dt is 0.5 min, and CEKF and MHE know "
        "that no leak is negative. The true leak2 lies on that limit, and leak1 far from it.",
        claims=claims,
        tables={f"Mean ITAE over {len(trials)} seeds": rows(means)},
        figures={"A leak cannot be negative": figure(*trials[0], ["R2", "leak2"])},
    )


def rightmost_zero(split):
    """The transmission zero, from the feeds to the lower levels, with the largest real part."""
    linear = model.linearize(model.steady_state(inputs={"x1": split, "x2": split}), outputs=["h1", "h2"])
    feeds = [linear.inputs.index(name) for name in ("F1", "F2")]
    pencil = np.block([[linear.A, linear.B[:, feeds]], [linear.C, linear.D[:, feeds]]])
    zeros = scipy.linalg.eigvals(pencil, np.diag([1.0] * len(linear.A) + [0, 0]))
    return zeros[np.abs(zeros) < 1e3].real.max()


def the_plant():
    before, after = rightmost_zero(0.7), rightmost_zero(0.3)
    ours = f"{before:+.3f}, {after:+.3f}"
    return Section(
        "The plant",
        "The share x of a feed takes the long way, through an upper tank. So the zero is in the right half-plane "
        "where x1 + x2 > 1, and the paper's text has the two regions swapped.",
        claims=[claim("Zero before and after 50 min, 1/min", "negative, positive", ours, holds=before < 0 < after)],
    )


def study():
    log = experiment()
    yield table_3(log)
    yield the_gap(log)
    yield the_prior(log)
    yield active_constraints()
    yield the_plant()
