"""Options are tested where they meet. All data are simulated."""

import numpy as np
import pytest
from combinations import changes, draw, fit_or_refusal, predictor, report

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_STUDIES = 60
N_IN_OTHER_FORMS = 20  # the first so many are also fitted in every form of `changes`


@pytest.mark.parametrize("seed", range(N_STUDIES))
def test_a_study_is_refused_for_a_reason_or_works_and_is_the_same_in_other_forms(seed, tmp_path):
    """Units, names, spellings, the order of the rows and weights as repeats change neither a fit nor a refusal."""
    study = draw(seed)
    model = fit_or_refusal(study)
    forms = changes(study) if seed < N_IN_OTHER_FORMS else {}
    if model is None:
        assert [name for name, (changed, _) in forms.items() if fit_or_refusal(changed) is not None] == []
    else:
        report(model, study, tmp_path / "model.json")
        f = predictor(model, study)
        for name, (changed, shown) in forms.items():
            np.testing.assert_allclose(
                predictor(changed.fit(), shown), f, atol=2e-3 * f.std() + 2e-4, err_msg=f"{name}: {study}"
            )
