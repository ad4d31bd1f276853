"""Lee and Ricker: predictive control of a paper machine's headbox, by an EKF and successive linearisation.

The variables are deviations from the nominal point, and time is in minutes. As in the paper, the readings are exact.
A response time is the time until 90 % of the first error is gone, and the paper's "about" means within a third.
"""

import numpy as np

from estimators import EKF, KalmanFilter
from flowsheet import Disturbance, Loop, Model, SolverError, compare, ensemble
from flowsheet_cli import Claim, Section
from library.plants import Headbox
from mpc import NMPC, LinearMPC, SuccessiveLinearMPC

OUTPUTS, MEASURED = ["H2", "N2"], ["H2", "N1", "N2"]
BIASED_START = {"H1": -1.5794, "H2": -1.6811, "N1": 1.0311, "N2": 2.1436}
# Figure 3: the offsets with one disturbance, and where the paper's perturbed plant ends with three.
OFFSETS, END = {"H2": 0.3, "N2": 0.6}, {"H1": -1.3597, "N1": 1.4679}
DRAWS = 20

plant = Headbox().compile()
dt = 0.25
sensors = dict.fromkeys(MEASURED, 0.0)
scenario = {"duration": 30, "setpoints": {"H2": -1.0}}


def ekf(model):
    """Eq. 36, with a variance of α = 3 a sample for each disturbance."""
    return EKF(
        model,
        dt,
        sensors=dict.fromkeys(MEASURED, 1.0),
        process_noise={name: 3**0.5 for name in model.states if name not in plant.states},
        initial_std=dict.fromkeys(model.states, 1.0),
        backend="vm",  # the runs are so short that compiling would take longer than they do
    )


def predictive(kind, model, *, weight=0.2, horizon=5, blocks=(1, 1, 3)):
    """Eq. 36, with its three moves. The paper's weight λ is inside the norm, so it is squared here."""
    moves = dict.fromkeys(["Gp", "Gw"], weight**2)
    return kind(model, dt, track=dict.fromkeys(OUTPUTS, 1), moves=moves, horizon=horizon, blocks=blocks, backend="vm")


def nonlinear(model, kind=SuccessiveLinearMPC):
    return ekf(model), predictive(kind, model)


def linear(**tuning):
    """MPC on the nominal linear model, with the estimator of DMC: all error is a step in the outputs."""
    nominal = plant.linearize(plant.values)
    model = Model.from_matrices(nominal.A, nominal.B, states=nominal.states, inputs=nominal.inputs, time_unit="min")
    model = model.offset_free(MEASURED, on="outputs")
    steps = {name: float(name not in plant.states) for name in model.states}
    exact = dict.fromkeys(MEASURED, 1e-3)
    dmc = KalmanFilter(model, dt, sensors=exact, process_noise=steps, initial_std=steps, backend="vm")
    return dmc, predictive(LinearMPC, model, **tuning)


ONE = plant.augment(["Nw"])
THREE = ONE.augment(disturbances={"d": Disturbance(states=["H2", "N2"])})
estimator, controller = nonlinear(ONE)


def step(pair, size=-1.0, *, plant=plant):
    """The response of an (estimator, controller) pair to a step in the set point of H2."""
    return Loop(plant, *pair, sensors=sensors).run(30, setpoints={"H2": size})


def perturbed(seed):
    """The plant with each entry of its matrices off by a random 10 %."""
    random = np.random.default_rng(seed)
    return plant.with_values({name: plant.values[name] * random.normal(1, 0.1) for name in plant.parameters})


def error(run, name):
    return np.abs(run[name] - run[f"{name}.setpoint"])


def response_time(run, name):
    return run.time[np.argmax(error(run, name) <= 0.1 * error(run, name)[0])]


def about(subject, paper, ours):
    return Claim(subject, f"about {paper}", round(ours, 2), holds=abs(ours / paper - 1) < 1 / 3)


def spread(values):
    return f"median {np.median(values):.2f}, from {min(values):.2f} to {max(values):.2f}"


def initial_bias():
    run = Loop(plant, estimator, controller, sensors=sensors).run(15, initial=BIASED_START)
    left = max(error(run, name)[-1] for name in OUTPUTS)
    bias = max(abs(run[f"{name}.estimate"][-1] - run[name][-1]) for name in plant.states)
    claims = [
        Claim("H2 and N2 after 15 min", "at their set points", f"within {left:.1g}", holds=left < 0.02),
        Claim("The estimates after 15 min", "converged", f"within {bias:.1g}", holds=bias < 0.02),
        about("Response time from the biased start, min", 3, max(response_time(run, name) for name in OUTPUTS)),
    ]
    figures = {"Figure 1, a biased initial estimate": run.plot(plant.states)}
    return Section("A biased initial estimate", claims=claims, figures=figures)


def servo():
    run = step((estimator, controller))
    claims = [
        about("Response time to the step, min", 2, response_time(run, "H2")),
        about("Overshoot of H2, %", 10, run.performance().overshoot["H2"]),
        about("Largest deviation of N2", 0.1, error(run, "N2").max()),
    ]
    heavier = predictive(SuccessiveLinearMPC, ONE)
    heavier.tune(track={"N2": 2**2})
    runs = {
        "as printed": run,
        "λ = 0.1": step((estimator, predictive(SuccessiveLinearMPC, ONE, weight=0.1))),
        "λ² = 0.2": step((estimator, predictive(SuccessiveLinearMPC, ONE, weight=0.2**0.5))),
        "N2 weighted by 2": step((estimator, heavier)),
        "NMPC, with no linearisation": step(nonlinear(ONE, NMPC)),
    }
    rows = [
        {
            "controller": label,
            "response time": response_time(one, "H2"),
            "overshoot, %": round(one.performance().overshoot["H2"], 1),
            "largest N2": round(error(one, "N2").max(), 2),
        }
        for label, one in runs.items()
    ]
    text = (
        "The deviation of N2 is unexplained. It hardly depends on how λ is read, and does not come from the "
        "linearisation. It is sensitive to the weight on N2."
    )
    return Section("A step of -1 in H2", text, claims=claims, tables={"Other readings of the tuning": rows})


def against_linear():
    try:
        step(linear())
        outcome = "stays finite"
    except SolverError:
        outcome = "runs away"
    retuned = linear(weight=0.4, horizon=20, blocks=[3, 5, 12])
    runs = {
        "EKF-based NLMPC": step((estimator, controller)),
        "linear, λ = 0.4": step(retuned),
        "linear, λ = 2": step(linear(weight=2, horizon=20, blocks=[1, 1, 18])),
    }
    ours, blocked, slow = (error(run, "N2").max() for run in runs.values())
    settling = [run.performance().settling_time["N2"] for run in runs.values()]
    small = step(linear(), -0.01), step((estimator, controller), -0.01)
    gap = max(np.abs(small[0][name] - small[1][name]).max() for name in OUTPUTS) / 0.01
    claims = [
        Claim("Linear MPC with the same tuning", "unstable", outcome, holds=outcome == "runs away"),
        Claim(
            "Largest N2: linear MPC retuned, NLMPC",
            "much worse",
            f"{blocked:.2f}, {ours:.2f}",
            holds=blocked > 2 * ours,
        ),
        Claim("Largest N2, linear MPC with λ = 2", "reduced", round(slow, 2), holds=slow < blocked, stand_in=True),
        Claim(
            "Settling of N2, min: NLMPC, λ = 0.4, λ = 2",
            "linear is poorly damped",
            ", ".join(f"{time:g}" if time < np.inf else "over 30" for time in settling),
            holds=min(settling[1:]) > 2 * settling[0],
            stand_in=True,  # the horizon for λ = 2 is not printed
        ),
        Claim("Linear MPC on a step of -0.01", "approaches NLMPC", f"within {gap:.1%} of the step", holds=gap < 0.05),
    ]
    before, after = (-1 / plant.linearize(point).A[2, 2] for point in (plant.values, end_of(runs["EKF-based NLMPC"])))
    text = f"The step lowers the total flow, so N1's time constant grows from {before:.1f} to {after:.1f} min."
    figures = {"Figure 2, nonlinear and linear MPC": compare(runs, [*OUTPUTS, "Gp", "Gw"])}
    return Section("Against linear MPC", text, claims=claims, figures=figures)


def end_of(run):
    return {name: run[name][-1] for name in plant.states + plant.inputs}


def model_error(draws=DRAWS):
    pairs = {"one disturbance": (estimator, controller), "three disturbances": nonlinear(THREE)}
    trials = ensemble(lambda seed: {key: step(pair, plant=perturbed(seed)) for key, pair in pairs.items()}, draws)
    one, three = ([runs[key] for runs in trials.results] for key in pairs)
    nearest = np.argmin([sum((run[name][-1] - END[name]) ** 2 for name in END) for run in three])
    claims = []
    for name, paper in OFFSETS.items():
        offsets = [error(run, name)[-1] for run in one]
        holds = min(offsets) < paper < max(offsets)
        claims.append(Claim(f"Offset of {name}, one disturbance", paper, spread(offsets), holds=holds, stand_in=True))
    offset = max(error(run, name)[-1] for run in three for name in OUTPUTS)
    bias = {name: [abs(run[f"{name}.estimate"][-1] - run[name][-1]) for run in three] for name in plant.states}
    measured, hidden = max(max(bias[name]) for name in MEASURED), bias["H1"]
    calmer = sum(error(b, "N2").max() < error(a, "N2").max() for a, b in zip(one, three, strict=True))
    claims += [
        Claim(subject, paper, ours, holds=holds, stand_in=True)
        for subject, paper, ours, holds in [
            ("Offsets, three disturbances", 0, f"at most {offset:.1g}", offset < 0.005),
            ("Bias of the measured states' estimates", 0, f"at most {measured:.1g}", measured < 0.005),
            ("Bias of the estimate of H1", 0.18, spread(hidden), min(hidden) < 0.18 < max(hidden)),
            ("Interaction, three disturbances", "less", f"less in {calmer} of {len(one)}", calmer > len(one) / 2),
        ]
    ]
    rows = [
        {"plant": seed} | {f"{name}, {key}": round(error(runs[key], name)[-1], 4) for key in pairs for name in OUTPUTS}
        for seed, runs in enumerate(trials.results)
    ]
    return Section(
        "A model that is 10 % wrong",
        f"The paper prints neither its random plant nor the two added disturbances' noise. {len(one)} random plants "
        f"stand in, and all disturbances have α = 3. The figure shows plant {nearest}, which ends nearest to the "
        "paper's final state.",
        claims=claims,
        tables={"Offsets after 30 min": rows},
        figures={"Figure 3, one and three disturbances": compare(trials.results[nearest], OUTPUTS)},
    )


def study():
    for section in (initial_bias, servo, against_linear, model_error):
        yield section()
