"""The papers' simulations. All data here are simulated."""

from lbp_cvx.datasets.cosso import cosso_example
from lbp_cvx.datasets.lbp import lbp_simulation
from lbp_cvx.datasets.lps import carrier_study, lps_simulation, snp_study
from lbp_cvx.datasets.simulated import Simulated

__all__ = ["Simulated", "carrier_study", "cosso_example", "lbp_simulation", "lps_simulation", "snp_study"]
