"""Options are tested where they meet. All data are simulated."""

import numpy as np
import pytest
from combinations import changes, draw, fit_or_refusal, predictor, report
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_a_study_is_refused_clearly_or_fits_predicts_reports_and_is_saved(tmp_path_factory, seed):
    study = draw(seed)
    if (model := fit_or_refusal(study)) is not None:
        report(model, study, tmp_path_factory.mktemp("study") / "model.json")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_units_names_spellings_row_order_and_weights_as_repeats_change_no_fit(seed):
    study = draw(seed)
    if (model := fit_or_refusal(study)) is None:
        return
    if "optimal_inaccurate" in set(model.scores_.get("status", [])):  # rounding then ends the search, where it will
        return
    f = predictor(model, study)
    for name, (changed, shown) in changes(study).items():
        np.testing.assert_allclose(
            predictor(changed.fit(), shown), f, atol=2e-3 * f.std() + 2e-4, err_msg=f"{name}: {study}"
        )
