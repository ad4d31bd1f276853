"""Hamilton, Seborg and Fisher (1973): a stationary Kalman filter on a double-effect evaporator.

The plant is the paper's linear model. Each variable is a relative deviation from the steady state, so 0.1 is 10 %.
Errors are root mean squares over two hours and ten noise seeds. The paper's experiments are simulated here.
"""

from functools import partial

import numpy as np
from scipy.linalg import expm, logm

from estimators import ExponentialFilter, KalmanFilter
from flowsheet import Loop, Model, compare, ensemble
from flowsheet_cli import Claim, Section
from mpc import LQR

STATES = ["W1", "C1", "H1", "W2", "C2"]  # holdup, concentration and enthalpy, in effects 1 and 2
MOVES, FEED = ["S", "B1", "B2"], ["F", "CF", "HF"]  # steam and bottoms; the feed's flow, concentration and enthalpy
PHI = np.array(
    [
        [1.0, -0.0008, -0.0912, 0, 0],
        [0, 0.9223, 0.0871, 0, 0],
        [0, -0.0042, 0.4377, 0, 0],
        [0, -0.0009, -0.1052, 1.0, 0.0001],
        [0, 0.0391, 0.1048, 0, 0.9603],
    ]
)
GAMMA = np.array(  # Δ, then Θ
    [
        [-0.0119, -0.0817, 0, 0.1182, 0, -0.0050],
        [0.0116, 0, 0, -0.0351, 0.0785, 0.0049],
        [0.1569, 0, 0, -0.0135, -0.0002, 0.0662],
        [-0.0137, 0.0847, -0.0406, 0.0012, 0, -0.0058],
        [0.0137, -0.0432, 0, -0.0019, 0.0016, 0.0058],
    ]
)
KALMAN_GAINS = {  # in thousandths, by r/q
    1: [
        [137, -6.83, -18.3, -0.554],  # printed as -137, but that entry is a ratio of variances
        [-24.4, 5.26, -7.76, 20.8],
        [-6.83, 34.4, -5.76, 5.98],
        [-18.3, -5.76, 90.3, -31.3],
        [-0.554, 5.98, -31.3, 36.7],
    ],
    25: [
        [29.0, -0.339, -1.67, 0.422],
        [-2.17, 0.248, -0.639, 1.41],
        [-0.339, 1.44, -0.284, 0.284],
        [-1.67, -0.284, 20.4, -2.48],
        [0.422, 0.284, -2.48, 3.87],
    ],
}
FEEDBACK_GAIN = [[10.78, -1.61, -4.82, 0, -19.57], [5.35, 0.36, 0.55, 0, 12.49], [7.52, 1.27, 0.18, 24.61, 32.69]]

NOISE, SEEDS = 0.1, 10
WANDER = 0.02  # of an estimated disturbance, in a sample
LOW_PRODUCT = {"C2": -0.3}
WEAKER_FEED, LESS_FEED = {"CF": {16: -0.3}}, {"F": {16: -0.2}}  # steps at minute 16

dt = 64 / 60
sensors = dict.fromkeys(["W1", "H1", "W2", "C2"], NOISE)
process_noise = dict.fromkeys(MOVES + FEED, NOISE)


def evaporator(A=PHI, B=GAMMA, inputs=MOVES + FEED):
    return Model.from_matrices(A, B, dt=dt, states=STATES, inputs=inputs, time_unit="min")


def with_holdups(first, second):
    """The model with its holdups multiplied by these factors, which slow every rate of their effect."""
    rates = logm(np.vstack([np.hstack([PHI, GAMMA]), np.eye(11)[5:]])).real
    rates[:3] /= first
    rates[3:5] /= second
    return evaporator(*np.hsplit(expm(rates)[:5], [5]))


plant = evaporator()


def kalman(ratio=1, model=plant, *, stationary=True, **options):
    """The filter for a ratio r/q of sensor to process variance. The true ratio is 1."""
    noise = {name: WANDER if name in model.states else NOISE / ratio**0.5 for name in MOVES + FEED}
    # The runs are so short that compiling would take longer than they do.
    return KalmanFilter(model, dt, sensors=sensors, process_noise=noise, stationary=stationary, backend="vm", **options)


def exponential(alpha):
    return ExponentialFilter(plant, dt, sensors=sensors, alpha=alpha, backend="vm")


estimator = kalman()
# The paper's law has no feedforward, so the controller's model has no feed.
controller = LQR(
    evaporator(B=GAMMA[:, :3], inputs=MOVES),
    dt,
    track={"W1": 10, "C1": 1, "H1": 1, "W2": 10, "C2": 100},
    moves=dict.fromkeys(MOVES, 0),
    backend="vm",
)
scenario = {"duration": "2 h", "inputs": LESS_FEED}

stand_in = partial(Claim, stand_in=True)


def trials(filters, controller=None, **changes):
    """For each labelled filter, a list of runs. All filters meet the same noise."""

    def trial(seed):
        loops = {label: Loop(plant, one, controller, process_noise=process_noise) for label, one in filters.items()}
        return {label: loop.run("2 h", **changes, seed=seed) for label, loop in loops.items()}

    results = ensemble(trial, SEEDS).results
    return {label: [result[label] for result in results] for label in filters}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def deviation(runs, name):
    return rms([run[name] for run in runs])


def error(runs, name, rows=slice(None)):
    return rms([(run[f"{name}.estimate"] - run[name])[rows] for run in runs])


def settled(runs, name):
    return float(np.mean([run[name][run.time > 60] for run in runs]))


def table(runs, score, names=STATES):
    return [{"filter": label} | {name: round(score(runs[label], name), 3) for name in names} for label in runs]


def first_seed(runs, names):
    return compare({label: records[0] for label, records in runs.items()}, names)


def listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


def unconverged_gain(ratio):
    """The gain nearest to the printed one, and its sample, in a recursion from r in every entry of P(0)."""
    varying, gains = kalman(ratio, stationary=False, initial_std=np.full((5, 5), NOISE**2)), []
    for _ in range(200):
        varying.correct(dict.fromkeys(sensors, 0.0))
        gains.append(1000 * varying.gain)
        varying.predict()
    nearest = np.argmin(np.linalg.norm(np.subtract(gains, KALMAN_GAINS[ratio]), axis=(1, 2)))
    return gains[nearest], nearest + 1


def gains():
    claims, tables = [], {}
    for ratio, printed in KALMAN_GAINS.items():
        stationary, (early, sample) = 1000 * kalman(ratio).gain, unconverged_gain(ratio)
        claims += [
            agreement(Claim, f"1000 K at r/q = {ratio}, stationary", printed, stationary),
            agreement(stand_in, f"1000 K at r/q = {ratio}, stopped at sample {sample}", printed, early),
        ]
        tables[f"Stationary gain in thousandths, r/q = {ratio}"] = beside(STATES, sensors, printed, stationary)
    claims.append(agreement(stand_in, "Feedback gain", FEEDBACK_GAIN, -controller.gain))
    tables["Feedback gain"] = beside(MOVES, STATES, FEEDBACK_GAIN, -controller.gain)
    text = (
        "The printed Kalman gains are not quite stationary. They are what equations 14 to 16 give when started with r "
        "in every entry of P(0), and stopped early. We inferred that start, the stop and the feedback weights from the "
        "printed gains; the paper gives none of them. The tables show paper / ours."
    )
    return Section("The gains", text, claims=claims, tables=tables)


def agreement(claim, subject, paper, ours):
    """Two matrices agree if every entry does, to 1 %."""
    found = f"within {np.abs(ours - paper).max():.2g}"
    return claim(subject, f"entries up to {np.abs(paper).max():g}", found, holds=np.allclose(ours, paper, 0.01, 1e-6))


def beside(rows, columns, paper, ours):
    return [
        {"row": row} | {column: f"{paper[i][j]:g} / {round(ours[i, j], 3) + 0:.4g}" for j, column in enumerate(columns)}
        for i, row in enumerate(rows)
    ]


def noise_ratio():
    filters = {f"r/q = {ratio}": kalman(ratio, initial=LOW_PRODUCT) for ratio in (0.25, 1, 4)}
    runs = trials(filters, initial=LOW_PRODUCT)
    calm = plant.simulate(runs["r/q = 1"][0].time, initial=LOW_PRODUCT)
    worst = max(error(runs["r/q = 1"], name) for name in STATES)
    low, right, high = (rms([error(records, name) for name in STATES]) for records in runs.values())
    apart = [rms([run[f"{x}.estimate"] - calm[x] for run in records for x in STATES]) for records in runs.values()]
    claims = [
        Claim("Estimates from readings with noise 0.1", "very close", f"error {worst:.3f} at most", holds=worst < 0.05),
        Claim("Error at r/q = 0.25, 1, 4", "least at 1", listed([low, right, high]), holds=right < min(low, high)),
        Claim("Distance from the noise-free response", "falls", listed(apart), holds=apart[0] > apart[1] > apart[2]),
    ]
    figures = {
        "Figure 1, the filter at r/q = 1": runs["r/q = 1"][0].plot(STATES),
        "Figure 2 top, the effect of r/q": first_seed(runs, ["W1", "C2"]),
    }
    return Section("The ratio r/q", claims=claims, tables={"Errors by r/q": table(runs, error)}, figures=figures)


def poor_start():
    runs = trials({"C2 30 % low": kalman(initial=LOW_PRODUCT), "right start": estimator})
    poor, right = runs.values()
    end = slice(-25, None)
    first, last, floor = error(poor, "C2", 0), error(poor, "C2", end), error(right, "C2", end)
    others = max(error(poor, name) for name in STATES[:4])
    claims = [
        Claim("C2 error from a poor start: first, last", "dies away", listed([first, last]), holds=last < 1.1 * floor),
        Claim("The other four estimates", "satisfactory", f"error {others:.3f} at most", holds=others < NOISE),
    ]
    figures = {"Figure 2 bottom, a poor initial estimate": first_seed(runs, ["W1", "W2", "C2"])}
    return Section("A poor initial estimate", claims=claims, figures=figures)


def feed_step():
    runs = trials({"measured, r/q = 1": estimator}, inputs=WEAKER_FEED)
    filters = {f"unmeasured, r/q = {ratio}": kalman(ratio) for ratio in (100, 1, 0.01)}
    runs |= trials(filters, disturbances=WEAKER_FEED)
    told, slow, untold, quick = (error(records, "C2") for records in runs.values())
    noisier = [error(runs[f"unmeasured, r/q = {ratio}"], "H1") for ratio in (1, 0.01)]
    claims = [
        Claim("C2 error, measured step in CF", "satisfactory", listed([told]), holds=told < NOISE / 2),
        Claim("C2 error, unmeasured step", "significant", listed([untold]), holds=untold > 3 * told),
        Claim("The same at r/q = 100, 0.01", "very poor, reduced", listed([slow, quick]), holds=slow > untold > quick),
        Claim("H1 error at r/q = 1, 0.01", "noisier", listed(noisier), holds=noisier[1] > noisier[0]),
    ]
    return Section(
        "A step of -30 % in the feed's concentration",
        claims=claims,
        tables={"Errors after the step": table(runs, error)},
        figures={"Figure 3, measured and unmeasured steps": first_seed(runs, ["C1", "C2"])},
    )


def holdup_errors():
    filters = {"right holdups": estimator}
    filters |= {f"W1 × {a}, W2 × {b}": kalman(1, with_holdups(a, b)) for a in (0.75, 1.25) for b in (0.75, 1.25)}
    claims, tables = [], {}
    for name, step in (("CF", WEAKER_FEED), ("F", LESS_FEED)):
        runs = trials(filters, inputs=step)
        right, *wrong = runs.values()
        growth, state = max((error(records, x) - error(right, x), x) for records in wrong for x in STATES)
        subject, found = f"Holdups 25 % off, measured step in {name}", f"{state} error grows by {growth:.3f}"
        claims.append(Claim(subject, "not noticeable", found, holds=growth < NOISE / 10))
        tables[f"Errors with wrong holdups, step in {name}"] = table(runs, error)
    text = (
        "The paper does not say which run it used, so here are both of its steps. A wrong holdup is a wrong rate of "
        "change. With no control, a step in F makes W1 ramp for ever, and the estimate then keeps a constant error."
    )
    return Section("Errors in the holdups", text, claims=claims, tables=tables)


def closed_loop():
    smoothers = {f"exponential, α = {alpha}": exponential(alpha) for alpha in (0.1, 0.3, 0.5, 0.7)}
    filters = {"no filter": exponential(1), **smoothers, "Kalman": estimator}
    runs = trials(filters, controller, inputs=LESS_FEED)
    product = {label: deviation(records, "C2") for label, records in runs.items()}
    best = min(smoothers, key=product.get)
    none, smoothed, ours = product["no filter"], product[best], product["Kalman"]
    claims = [
        Claim("C2 under control: Kalman, no filter", "much smoother", listed([ours, none]), holds=ours < none / 2),
        stand_in(f"C2 under control: Kalman, {best}", "better", listed([ours, smoothed]), holds=ours < smoothed),
    ]
    shown = {label: runs[label] for label in ("no filter", best, "Kalman")}
    return Section(
        "The closed loop, with a measured step of -20 % in the feed flow",
        "C1 has no sensor, so without a Kalman filter it comes from the model. The linear plant has no limits: only "
        "the Kalman filter's moves are small enough for a real valve.",
        claims=claims,
        tables={"Deviations by filter": table(runs, deviation, ["W1", "W2", "C2", *MOVES])},
        figures={"Figure 4, three filters in the loop": first_seed(shown, ["W1", "W2", "C2"])},
    )


def remedy():
    augmented = kalman(1, plant.augment(["F", "CF"]))
    filters = {f"r/q = {ratio}": kalman(ratio) for ratio in (25, 1, 0.25)} | {"F and CF estimated": augmented}
    runs = trials(filters, controller, disturbances=LESS_FEED)
    told = trials({"r/q = 1, F measured": estimator}, controller, inputs=LESS_FEED)
    slow, untold, quick, cured, floor = (settled(records, "W1") for records in (runs | told).values())
    product = deviation(runs["r/q = 1"], "C2")
    open_loop = trials({"plain": estimator, "augmented": augmented}, disturbances=WEAKER_FEED)
    before, after = (error(records, "C2") for records in open_loop.values())
    claims = [
        Claim("C2 under control, unmeasured step in F", "satisfactory", listed([product]), holds=product < NOISE / 2),
        Claim("W1 offset: F unmeasured, measured", "drifts badly", listed([untold, floor]), holds=untold / floor > 2),
        Claim("The same at r/q = 25, 0.25", "poor, alleviated", listed([slow, quick]), holds=slow < untold < quick < 0),
        stand_in("The same with F and CF estimated", "proposed", listed([cured]), holds=abs(cured - floor) < 0.02),
        stand_in("C2 error: CF unknown, estimated", "proposed", listed([before, after]), holds=after < before / 2),
    ]
    figures = {
        "Figure 7, an unmeasured step in the feed flow": first_seed(runs, ["W1", "C2"]),
        "The feed flow, estimated": runs["F and CF estimated"][0].plot(["F", "W1"]),
        "The feed concentration, estimated": open_loop["augmented"][0].plot(["CF", "C1", "C2"]),
    }
    return Section(
        "An unmeasured disturbance, and the remedy that the paper proposes",
        f"F and CF become random walks of {WANDER} a sample, which is our choice. The offset is the mean over the "
        "second hour. Some remains even with F measured, because the paper's law is proportional.",
        claims=claims,
        tables={"Deviations after the step": table(runs | told, deviation, ["W1", "W2", "C2", *MOVES])},
        figures=figures,
    )


def study():
    for section in (gains, noise_ratio, poor_start, feed_step, holdup_errors, closed_loop, remedy):
        yield section()
