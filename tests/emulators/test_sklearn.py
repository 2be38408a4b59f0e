import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from emulators.sklearn import EmulatorRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_it_works_in_a_pipeline_under_cross_validation_and_gives_the_whole_law():
    point = np.arange(12).repeat(20)
    x = pd.DataFrame({"load": point / 11})
    y = np.random.default_rng(0).normal(10 * x["load"], 1)
    pipeline = make_pipeline(StandardScaler(), EmulatorRegressor())
    assert cross_val_score(pipeline, x, y, groups=point, cv=GroupKFold(2)).min() > 0.8
    fitted = EmulatorRegressor().fit(x, y)
    assert list(fitted.emulator_.inputs) == ["load"]
    assert fitted.predict_law(x[-1:]).ppf(0.975) == pytest.approx([11.96], abs=0.4)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_it_passes_the_estimator_checks():
    results = check_estimator(EmulatorRegressor(), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]
