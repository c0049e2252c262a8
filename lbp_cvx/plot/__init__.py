"""Figures, in the user's units. Each function draws on the axes it is given, or on new ones, and returns them.

Needs the ``plot`` extra.
"""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError('lbp_cvx.plot needs matplotlib. Install the extra: pip install ".[plot]".') from None

from lbp_cvx.plot.curves import effect, effects
from lbp_cvx.plot.diagnostics import calibration, residuals
from lbp_cvx.plot.follow_up import incidence, risk_groups, survival
from lbp_cvx.plot.forests import contrasts, patterns
from lbp_cvx.plot.genomes import genome
from lbp_cvx.plot.lambdas import path, scores
from lbp_cvx.plot.ranking import bootstrap, importances
from lbp_cvx.plot.surfaces import interaction

__all__ = [
    "bootstrap",
    "calibration",
    "contrasts",
    "effect",
    "effects",
    "genome",
    "importances",
    "incidence",
    "interaction",
    "path",
    "patterns",
    "residuals",
    "risk_groups",
    "scores",
    "survival",
]
