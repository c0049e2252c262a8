"""Programs written against a release keep working: its names, arguments and attributes are all still there."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
from outcome_support import simulate_outcome
from support import ESTIMATORS, fitted, simulate

import lbp_cvx as lc

RELEASES = [json.loads(path.read_text()) for path in sorted((Path(__file__).parent / "released").glob("*.json"))]
METHODS = ("LBP", "COSSO", "LPS")
# A better default is no break while the old one can be asked for.
NEW_DEFAULTS = {
    **{(f"COSSO{kind}", "algorithm"): "'auto'" for kind in ("Classifier", "Regressor")},
    **{(f"LBP{kind}", "statistic"): "'auto'" for kind in ("Classifier", "Regressor")},
    **{(f"{name}{kind}", "basis"): "'auto'" for name in METHODS for kind in ("Classifier", "Regressor", "Survival")},
    **{
        (f"{name}{kind}", "sampling_weights"): "'auto'"
        for name in METHODS
        for kind in ("Classifier", "Regressor", "Survival")
    },
    **{(f"{name}.effects", "n_samples"): "None" for name in ESTIMATORS},
    **{(f"LPS{kind}", "max_patterns"): "5000000000" for kind in ("Classifier", "Regressor", "Problem")},
}


def resolve(name):
    return reduce(getattr, name.split("."), lc)


def arguments(function):
    """Each argument's name, whether it can be given by position, and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release["commit"])
def test_released_calls_still_bind(release):
    for name, old in release["signatures"].items():
        new = arguments(resolve(name))
        old = [[key, kind, NEW_DEFAULTS.get((name, key), default)] for key, kind, default in old]
        positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert [argument for argument in old if argument not in new] == [], name
        assert all(default is not None for key, kind, default in new if [key, kind, default] not in old), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release["commit"])
def test_released_attributes_are_still_there(release):
    X, y, _ = simulate("bernoulli", n=40)
    objects = {name: fitted(name, n=100)[0] for name in ESTIMATORS}
    objects |= {name: getattr(lc, name)(X, y) for name in ("LBPProblem", "COSSOProblem", "LPSProblem")}
    objects |= {f"{name}Survival": getattr(lc, f"{name}Survival")().fit(*simulate_outcome("cox")) for name in METHODS}
    objects["garrote"] = fitted("COSSORegressor", n=100, algorithm="garrote")[0]
    objects["gamma"] = lc.COSSORegressor(family="gamma").fit(*simulate("gamma")[:2])
    objects["endpoints"] = lc.COSSOClassifier().fit(*simulate_outcome("multivariate_bernoulli"))
    objects["Simulated"] = lc.datasets.lbp_simulation(1, n=10)
    objects["LPSProblem"].lambdas["pattern"].value = 0.01
    objects["H"] = lc.sensitivity(objects["LPSProblem"])
    lc.LBPProblem(X, y, constraints=lambda p: objects.update(Parts=p) or [])
    for owner, names in release["attributes"].items():
        assert [name for name in names if not hasattr(objects[owner], name)] == [], owner
    assert all(map(resolve, release["names"]))
