"""Likelihood basis pursuit, COSSO and LASSO-Patternsearch as a CVXPY plug-in.

Importing the package registers ``method="lbp"`` with CVXPY. Everything else loads on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import cvxpy as _cp

from lbp_cvx.errors import ConvergenceWarning

if TYPE_CHECKING:
    from lbp_cvx import datasets, plot
    from lbp_cvx.data.plink import read_plink
    from lbp_cvx.estimators.cosso import COSSOClassifier, COSSORegressor, COSSOSurvival
    from lbp_cvx.estimators.lbp import LBPClassifier, LBPRegressor, LBPSurvival
    from lbp_cvx.estimators.loading import load
    from lbp_cvx.estimators.lps import LPSClassifier, LPSRegressor, LPSSurvival
    from lbp_cvx.problems import losses, penalties
    from lbp_cvx.problems.cosso import COSSOProblem
    from lbp_cvx.problems.lbp import LBPProblem
    from lbp_cvx.problems.lps import LPSProblem
    from lbp_cvx.problems.parts import Parts
    from lbp_cvx.slices.derivatives import backward, derivative
    from lbp_cvx.slices.sensitivity import sensitivity
    from lbp_cvx.terms import kernels
    from lbp_cvx.tuning.paths import path
    from lbp_cvx.tuning.scores import acv, bgacv, gacv, ran_gacv
    from lbp_cvx.tuning.tune import tune

__version__ = "0.3.0"
__all__ = [
    "COSSOClassifier",
    "COSSOProblem",
    "COSSORegressor",
    "COSSOSurvival",
    "ConvergenceWarning",
    "LBPClassifier",
    "LBPProblem",
    "LBPRegressor",
    "LBPSurvival",
    "LPSClassifier",
    "LPSProblem",
    "LPSRegressor",
    "LPSSurvival",
    "Parts",
    "acv",
    "backward",
    "bgacv",
    "datasets",
    "derivative",
    "gacv",
    "kernels",
    "load",
    "losses",
    "path",
    "penalties",
    "plot",
    "ran_gacv",
    "read_plink",
    "sensitivity",
    "tune",
]

_MODULES = {
    "datasets": "datasets",
    "plot": "plot",
    "kernels": "terms.kernels",
    "losses": "problems.losses",
    "penalties": "problems.penalties",
}
_HOMES = {
    "data.plink": ("read_plink",),
    "estimators.cosso": ("COSSOClassifier", "COSSORegressor", "COSSOSurvival"),
    "estimators.lbp": ("LBPClassifier", "LBPRegressor", "LBPSurvival"),
    "estimators.loading": ("load",),
    "estimators.lps": ("LPSClassifier", "LPSRegressor", "LPSSurvival"),
    "problems.cosso": ("COSSOProblem",),
    "problems.lbp": ("LBPProblem",),
    "problems.lps": ("LPSProblem",),
    "problems.parts": ("Parts",),
    "tuning.scores": ("acv", "bgacv", "gacv", "ran_gacv"),
    "slices.sensitivity": ("sensitivity",),
    "slices.derivatives": ("backward", "derivative"),
    "tuning.paths": ("path",),
    "tuning.tune": ("tune",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"lbp_cvx.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"lbp_cvx.{home}"), name)
    raise AttributeError(f"module 'lbp_cvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _solve(problem: _cp.Problem, *args: Any, **options: Any) -> float:
    from lbp_cvx.plugin.solve import solve

    return solve(problem, *args, **options)


_cp.Problem.register_solve("lbp", _solve)
