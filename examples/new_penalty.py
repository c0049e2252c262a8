"""A penalty of your own, on simulated data: each term pays for its largest coefficient, on top of an l1 norm."""

import cvxpy as cp

import lbp_cvx as lc


def largest_of_each_term(p: lc.Parts) -> cp.Expression:
    return p.lam("l1") * cp.norm1(p.coef) + p.lam("term") * sum(cp.norm_inf(c) for c in p.terms.values())


data = lc.datasets.lbp_simulation(1, n=500, random_state=0)
problem = lc.LBPProblem(data.X, data.y, n_basis=8, penalty=largest_of_each_term)
print(lc.tune(problem).nsmallest(3, "score"), end="\n\n")
print(problem.solver_stats.solver_name)
print("nonzero:", [term for term, coef in problem.terms.items() if coef.value.any()], "true:", data.terms)
