"""Likelihood basis pursuit, COSSO and LASSO-Patternsearch as a CVXPY plug-in.

Importing the package registers ``method="lbp"`` with CVXPY. Everything else loads on first use.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cvxpy as _cp

from lbp_cvx.errors import ConvergenceWarning as ConvergenceWarning

# The one list of the public names. Type checkers follow these imports; `__getattr__` runs each on first use.
if TYPE_CHECKING:
    from lbp_cvx import datasets as datasets
    from lbp_cvx import plot as plot
    from lbp_cvx.data.plink import read_plink as read_plink
    from lbp_cvx.estimators.cosso import COSSOClassifier as COSSOClassifier
    from lbp_cvx.estimators.cosso import COSSORegressor as COSSORegressor
    from lbp_cvx.estimators.cosso import COSSOSurvival as COSSOSurvival
    from lbp_cvx.estimators.lbp import LBPClassifier as LBPClassifier
    from lbp_cvx.estimators.lbp import LBPRegressor as LBPRegressor
    from lbp_cvx.estimators.lbp import LBPSurvival as LBPSurvival
    from lbp_cvx.estimators.loading import load as load
    from lbp_cvx.estimators.lps import LPSClassifier as LPSClassifier
    from lbp_cvx.estimators.lps import LPSRegressor as LPSRegressor
    from lbp_cvx.estimators.lps import LPSSurvival as LPSSurvival
    from lbp_cvx.problems import losses as losses
    from lbp_cvx.problems import penalties as penalties
    from lbp_cvx.problems.cosso import COSSOProblem as COSSOProblem
    from lbp_cvx.problems.lbp import LBPProblem as LBPProblem
    from lbp_cvx.problems.lps import LPSProblem as LPSProblem
    from lbp_cvx.problems.parts import Parts as Parts
    from lbp_cvx.slices.derivatives import backward as backward
    from lbp_cvx.slices.derivatives import derivative as derivative
    from lbp_cvx.slices.sensitivity import sensitivity as sensitivity
    from lbp_cvx.terms import kernels as kernels
    from lbp_cvx.tuning.paths import path as path
    from lbp_cvx.tuning.scores import acv as acv
    from lbp_cvx.tuning.scores import bgacv as bgacv
    from lbp_cvx.tuning.scores import gacv as gacv
    from lbp_cvx.tuning.scores import ran_gacv as ran_gacv
    from lbp_cvx.tuning.tune import tune as tune

__version__ = "0.4.0"


def _public_names() -> dict[str, str]:
    """The module that each public name comes from, read from the block of imports above."""
    statements = ast.parse(Path(__file__).read_text(encoding="utf-8")).body
    block = next(statement for statement in statements if isinstance(statement, ast.If))
    imports = [line for line in block.body if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in imports for alias in line.names}


_HOMES = _public_names()
__all__ = sorted([*_HOMES, ConvergenceWarning.__name__])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lbp_cvx' has no attribute {name!r}")
    home = import_module(_HOMES[name])
    is_package = hasattr(home, "__path__")
    return import_module(f"{home.__name__}.{name}") if is_package else getattr(home, name)


def __dir__() -> list[str]:
    return __all__


def _solve(problem: _cp.Problem, *args: Any, **options: Any) -> float:
    from lbp_cvx.plugin.solve import solve

    return solve(problem, *args, **options)


_cp.Problem.register_solve("lbp", _solve)
