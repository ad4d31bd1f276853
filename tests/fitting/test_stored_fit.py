import json
from pathlib import Path

import numpy as np
import pytest

from estimators import Fit, fit
from flowsheet import DataError, ModelError, Parameter
from support.logs import logged
from support.small_models import Lag, TwoTanks

VERSION_1 = Path(__file__).with_name("fit_version_1.json")


def test_a_fit_reads_back_whole(tmp_path):
    model = TwoTanks().compile()
    log = logged(model, np.arange(0, 300, 5), {}, {"upper": 0.05}, seed=1)
    result = fit(
        model,
        log,
        initial={"upper": 8},
        parameters=["k", "area"],
        sensors="upper",
        process_noise="upper",
        validation=log,
    )
    loaded = Fit.load(result.save(tmp_path / "fit.json"))
    assert (str(loaded), dict(loaded), loaded.initial) == (str(result), dict(result), result.initial)
    assert np.array_equal(loaded.correlation, result.correlation)
    assert model.with_values(tmp_path / "fit.json").values == model.with_values(result).values


def test_a_version_1_file_loads_into_a_model_with_other_units():
    loaded = Fit.load(VERSION_1)
    assert loaded.undetermined == ("area",)
    assert loaded.interval("k")[0] < 2.6 < loaded.interval("k")[1]

    class Metric(Lag):
        k = Parameter(1.0, "cm^2.5/min")
        area = Parameter(1.0, "m^2")

    values = Metric().compile().with_values(VERSION_1).values
    assert (values["k"], values["area"]) == pytest.approx((60 * loaded["k"], 28e-4))


@pytest.mark.parametrize("load", [str, Fit.load])
def test_a_fit_of_another_model_is_refused(load):
    with pytest.raises(ModelError, match="Unknown name 'k'"):
        Lag().compile().with_values(load(VERSION_1))


@pytest.mark.parametrize("load", [Fit.load, lambda path: TwoTanks().compile().with_values(path)])
@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "Upgrade"), ({"format": "other"}, "not a flowsheet fit"), ({"parameters": {"k": {}}}, "damaged")],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, load, change, message):
    (path := tmp_path / "fit.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(DataError, match=message):
        load(path)
