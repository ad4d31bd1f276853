"""Kittisupakorn et al. (2002): pH control of electroplating wastewater, by GLC with an EKF and by PID.

Base brings tank 1 to pH 11, where nickel precipitates, and acid brings tank 2 to pH 7. Time is in minutes. Flows,
volumes, the rate constant and the start are stand-ins, so only ratios of IAE can be compared. Every controller reads
the excess of base, in mol/L, which follows from the pH.
"""

from copy import copy
from functools import partial

import numpy as np
import scipy.optimize

from estimators import EKF
from flowsheet import Loop, compare
from flowsheet_cli import Claim, Section
from library.plants import WastewaterPH
from mpc import GLC, NMPC, PID

TARGETS, NICKEL_LIMIT = {"pH1": 11.0, "pH2": 7.0}, 1.7036e-5
# Tables 3 and 4: the IAE of (GLC, PID). The first row of table 3 is illegible in our copy.
PAPER = {
    "pH1": {"k1 -30 %": (0.04450, 0.04454), "V -30 %": (0.04427, 0.04444)},
    "pH2": {"feed +30 %": (3.367, 6.066), "k1 -30 %": (3.355, 4.078), "V -30 %": (3.657, 55.075)},
}
claim = partial(Claim, stand_in=True)

# The run is a start-up: both tanks are full of raw wastewater, and both pumps are off.
plant = WastewaterPH(Fb=0, Fa=0).compile()
nominal = plant.values
START = {"base1": nominal["base_in"], "base2": nominal["base_in"], "Ni": nominal["Ni_in"]}
FEED_STEP = {"Fin": {0.5: 1.3 * nominal["Fin"]}}
METERS = {"base1": 2.3e-5, "base2": 4.6e-9}  # 0.01 pH at the set points

dt = 0.01
sensors = dict.fromkeys(METERS, 0.0)
scenario = {"duration": 8, "initial": START}
CASES = {
    "nominal": {},
    "feed +30 %": {"inputs": FEED_STEP},
    "k1 -30 %": {"disturbances": {"k1": 0.7 * nominal["k1"]}},
    "V -30 %": {"disturbances": {"V": 0.7 * nominal["V"]}},
    "feed +30 %, unmeasured": {"disturbances": FEED_STEP},
    "noisy meters": {"sensors": METERS},
}

# The paper's P, Q and R, and its table 2. Its second gain is -2, with which eq. 13 is unstable.
estimator = EKF(
    plant,
    dt,
    sensors=(["base1", "base2"], np.diag([0.1, 0.01])),
    process_noise=(["base1", "base2", "Ni"], np.diag([100, 10, 1])),
    initial=START,
    initial_std=(["base1", "base2", "Ni"], np.diag([0.1, 0.01, 0.01])),
    backend="vm",  # the runs are so short that compiling would take longer than it saves
)
controller = GLC(
    plant,
    dt,
    response={"base1": [1, 1], "base2": [1, 1]},
    moves=["Fb", "Fa"],
    gain={"base1": 0.479, "base2": 2},
    integral_time={"base1": 0.505, "base2": 0.65},
    backend="vm",
)


def run(pair, *, sensors=sensors, **changes):
    """Start the plant up under an (estimator, controller) pair."""
    return Loop(plant, *pair, sensors=sensors).run(**scenario | changes)


def iae(record, since=0.0):
    rows = record.time >= since
    return {name: np.trapezoid(np.abs(record[name][rows] - pH), record.time[rows]) for name, pH in TARGETS.items()}


def swing(record):
    """The range of pH2 in the last minute."""
    return np.ptp(record["pH2"][record.time > record.time[-1] - 1])


def matched_pid(wanted, *, derivative=True):
    """A PID with the times of table 1, and the gains that give it the `wanted` nominal IAE in both tanks."""
    pid = PID(
        plant,
        dt,
        pairs={"base1": "Fb", "base2": "Fa"},
        gain=1,
        integral_time={"base1": 0.4728, "base2": 0.31},
        derivative_time={"base1": 0.001, "base2": 0.1} if derivative else 0,
        backend="vm",
    )

    def excess(logarithms):
        pid.tune(gain={"base1": np.exp(logarithms[0]), "base2": -np.exp(logarithms[1])})
        found = iae(run((None, pid)))
        return np.array([found[name] - wanted[name] for name in TARGETS])

    logarithms = scipy.optimize.newton(excess, np.log([4000, 20000]), tol=0.01)
    gain = {"base1": np.exp(logarithms[0]), "base2": -np.exp(logarithms[1])}
    pid.tune(gain=gain)
    return pid, gain


def predictive():
    """NMPC, with an EKF that estimates a disturbance in each tank. A weight is 1/(an acceptable size)²."""
    model = plant.offset_free(METERS)
    drift = {"base1.disturbance": 1e-5, "base2.disturbance": 1e-7}
    ekf = EKF(model, dt, sensors=METERS, process_noise=drift, initial=START, backend="vm")
    track, moves = {"base1": 1e-4**-2, "base2": 1e-7**-2}, {"Fb": 0.5**-2, "Fa": 0.1**-2}
    return ekf, NMPC(model, dt, track=track, moves=moves, horizon=5, method="rti", backend="vm")


def tables_3_and_4(runs, gain):
    scores = {case: {label: iae(record) for label, record in records.items()} for case, records in runs.items()}

    def ratio(name, case):
        return scores[case]["PID"][name] / scores[case]["GLC"][name]

    def verdict(ratio):
        return "about equal" if 0.75 < ratio < 1.25 else "GLC better" if ratio > 1 else "PID better"

    claims = []
    for name, cases in PAPER.items():
        for case, paper in {"nominal": 1.0, **{case: pid / glc for case, (glc, pid) in cases.items()}}.items():
            ours = ratio(name, case)
            shown = (f"{one:.2f}, {verdict(one)}" for one in (paper, ours))
            claims.append(claim(f"IAE of {name}, PID / GLC, {case}", *shown, holds=verdict(ours) == verdict(paper)))
    pid, glc = (swing(runs["V -30 %"][label]) for label in ("PID", "GLC"))
    nickel = max(record["Ni"][-1] for records in runs.values() for record in records.values())
    claims += [
        claim("Last swing of pH2 under PID, V -30 %", "unstable", round(pid, 2), holds=pid > 1),
        claim("Last swing of pH2 under GLC, V -30 %", "regulated", round(glc, 2), holds=glc < 0.1),
        claim("Most nickel at the end, mol/L", f"below {NICKEL_LIMIT}", f"{nickel:.3g}", holds=nickel < NICKEL_LIMIT),
    ]
    tables = {
        f"Table {number}, IAE of {name}": [
            {"case": case}
            | {label: round(score[name], 3) for label, score in row.items()}
            | dict(zip(["paper's GLC", "paper's PID"], PAPER[name].get(case, ("", "")), strict=True))
            for case, row in scores.items()
        ]
        for number, name in enumerate(TARGETS, 3)
    }
    numbers = {"4 to 7": "feed +30 %", "8 to 11": "k1 -30 %", "12 to 15": "V -30 %"}
    return Section(
        "Tables 3 and 4",
        f"The PID matches GLC's nominal IAE with gains of {gain['base1']:.0f} and {gain['base2']:.0f} L/min per "
        "mol/L. Two IAE count as about equal within a quarter. NMPC and the last two cases are our additions.",
        claims=claims,
        tables=tables,
        figures={f"Figures {key}, {case}": compare(runs[case], ["pH1", "Ni", "pH2"]) for key, case in numbers.items()},
    )


def gain_margin(gain, derivative_time):
    """Tank 2 integrates the acid. Sampled, that loop is stable while one move corrects less than twice the error."""
    boost = 1 + 2 * derivative_time / (0.2 * derivative_time + dt)  # the filter has a tenth of that time
    return 2 / (abs(gain["base2"]) * boost * dt * nominal["Ca"] / nominal["V"])


def why_the_pid_fails(runs, gain):
    pi, pi_gain = matched_pid(iae(runs["nominal"]["GLC"]), derivative=False)
    smaller = {"PID": runs["V -30 %"]["PID"], "PI": run((None, pi), **CASES["V -30 %"])}
    margins = {"PID": gain_margin(gain, 0.1), "PI": gain_margin(pi_gain, 0.0)}
    rows = [
        {"controller": label, "gain margin": round(margins[label], 2), "IAE of pH2": round(iae(record)["pH2"], 3)}
        for label, record in smaller.items()
    ]
    ratio = iae(smaller["PI"])["pH2"] / iae(runs["V -30 %"]["GLC"])["pH2"]
    return Section(
        "Why the PID fails",
        "A tank that is 30 % smaller raises the loop's gain by 1.43, and the derivative leaves the PID less margin "
        "than that. Without the derivative, the same nominal IAE comes with a wide margin.",
        claims=[
            claim("IAE of pH2, matched PI / GLC, V -30 %", "GLC much more robust", round(ratio, 2), holds=ratio > 2)
        ],
        tables={"Matched controllers, V -30 %": rows},
    )


def without_the_filter(runs):
    ratio = iae(run((None, controller), **CASES["V -30 %"]))["pH2"] / iae(runs["V -30 %"]["GLC"])["pH2"]
    subject = "IAE of pH2, GLC on the true states / with the EKF, V -30 %"
    return Section(
        "What the EKF adds",
        "The paper credits GLC's robustness to the EKF. But that estimates no parameter, and only supplies the nickel. "
        "The acid that balances the inflow does not depend on V, so GLC has it right in any case.",
        claims=[claim(subject, "the EKF helps", round(ratio, 2), holds=ratio > 1.25)],
    )


def feed_step_at_rest(pairs):
    late = {"duration": 14, "inputs": {"Fin": {8: 1.3 * nominal["Fin"]}}}
    pid, glc = (iae(run(pairs[label], **late), since=8)["pH2"] for label in ("PID", "GLC"))
    return Section(
        "The feed step, at rest",
        "At 0.5 min the start-up hides the step. At 8 min it stands alone, and GLC gains by knowing the feed.",
        claims=[claim("IAE of pH2 after it: PID, GLC", "GLC better", f"{pid:.2f}, {glc:.2f}", holds=pid > 1.25 * glc)],
    )


def against_nmpc(runs):
    fast = copy(controller)
    fast.tune(response={"base2": 2 * dt}, gain={"base2": 0})
    records = {**runs["nominal"], "GLC, two samples' time constant": run((estimator, fast))}
    return Section(
        "Against NMPC",
        "Most of NMPC's lead is its tuning: the paper asks GLC for a time constant of a minute. NMPC also estimates "
        "disturbances, and so copes with a feed that is not measured.",
        tables={
            "Nominal": [{"controller": key, "IAE of pH2": round(iae(one)["pH2"], 3)} for key, one in records.items()]
        },
    )


def study():
    pid, gain = matched_pid(iae(run((estimator, controller))))
    pairs = {"PID": (None, pid), "GLC": (estimator, controller), "NMPC": predictive()}
    runs = {case: {label: run(pair, **CASES[case]) for label, pair in pairs.items()} for case in CASES}
    yield tables_3_and_4(runs, gain)
    yield why_the_pid_fails(runs, gain)
    yield without_the_filter(runs)
    yield feed_step_at_rest(pairs)
    yield against_nmpc(runs)
