"""Fits to measured records: A. Dowling's Temperature Control Lab, and the cascaded tanks of Schoukens and Noël."""

import numpy as np

from estimators import fit, score
from flowsheet import Record, read_record
from library.plants import CascadedTanks, TemperatureControlLab
from support import DATA, needs_data

pytestmark = needs_data

GUESSES = {"pump": 0.04, "k1": 0.045, "k2": 0.05, "spill": 0.5, "rim": 10}
SENSOR = {"gain": 1, "offset": 0, "floor": 2.5, "knee": 1}


def test_the_step_record_leaves_heater_2_undetermined():
    model = TemperatureControlLab().compile()
    step, sine = (read_record(DATA / "tclab" / f"dowling_{name}.csv") for name in ("step", "sine"))
    names = ["gain1", "gain2", "U", "Us", "lag", "room"]
    result = fit(model, step, parameters=names, sensors=["T1", "T2"], validation=sine)
    print(result)
    assert max(result.rmse.values()) <= 0.15
    assert (result.undetermined, result["gain2"]) == (("gain2",), model.values["gain2"])
    assert result.validation["T1"] < score(model, sine, sensors=["T1", "T2"]).rmse["T1"] / 4


def test_the_cascaded_tanks_predict_their_test_record():
    model, record = CascadedTanks().compile(), read_record(DATA / "cascaded_tanks" / "dataBenchmark.csv", dt=4)
    result = fit(model, record, parameters=GUESSES | SENSOR, sensors="y", columns={"u": "uEst", "y": "yEst"})
    fitted = model.with_values(result)
    scored = score(fitted, record, sensors="y", columns={"u": "uVal", "y": "yVal"}, warmup=50)
    print(result.rmse, scored.rmse)
    assert scored.rmse["y"] <= 0.25

    start = {name: scored.prediction[name][0] for name in model.states}
    run = fitted.simulate(record.time, inputs=Record(record.time, {"u": record["uVal"]}), initial=start)
    assert abs(np.sqrt(np.mean((run["y"] - record["yVal"])[50:] ** 2)) - scored.rmse["y"]) < 1e-3
