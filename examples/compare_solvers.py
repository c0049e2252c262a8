"""One problem on four solvers, on simulated data: the same objective and score, but only one gives exact zeros."""

import time

import numpy as np

import lbp_cvx as lc

data = lc.datasets.lbp_simulation(1, n=300, random_state=0)
problem = lc.LBPProblem(data.X, data.y, n_basis=15)
problem.lambdas["pi"].value, problem.lambdas["s"].value = 2**-8, 2**-15
problem.solve()  # loads the compiled loops

for solver in ("lbp", "CLARABEL", "ECOS", "SCS"):
    began = time.perf_counter()
    value = problem.solve(solver=solver, warm_start=False)
    seconds, nonzero = time.perf_counter() - began, np.count_nonzero(problem.coef.value)
    print(f"{solver:>8}: {seconds:7.4f} s, objective {value:.8f}, {nonzero:3} nonzero, GACV {lc.gacv(problem):.6f}")
