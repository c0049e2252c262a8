"""skglm's MCP paths, for `concave.py`."""

from typing import Any

import numpy as np
from harness import best_time, serve


def skglm_mcp(X: Any, y: Any, lambdas: Any, gamma: float, logistic: bool) -> tuple[float, Any]:
    """Each solve starts from the last, and stops at the same violation of stationarity as ours may have.

    Its other solver, ``ProxNewton``, does not converge on these logistic paths.
    """
    from skglm.datafits import Logistic, Quadratic
    from skglm.penalties import MCPenalty
    from skglm.solvers import AndersonCD

    X = np.asfortranarray(X)

    def path(_: None) -> Any:
        loss = Logistic() if logistic else Quadratic()
        loss.initialize(X, y)
        coef = np.zeros(X.shape[1])
        rows = []
        for lam in lambdas:
            solver = AndersonCD(tol=1e-6 * lam, fit_intercept=False)
            coef = solver.solve(X, y, loss, MCPenalty(lam, gamma), coef.copy(), X @ coef)[0]
            rows.append(coef)
        return np.array(rows)

    path(None)  # compiles
    return best_time(lambda: None, path)


if __name__ == "__main__":
    serve({"skglm_mcp": skglm_mcp})
