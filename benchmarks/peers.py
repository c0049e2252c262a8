"""The Python peers. This file runs in their interpreter, which need not have lbp-cvx."""

from typing import Any

import numpy as np
from harness import best_time, serve
from scipy import sparse


def _adelie(design: Any, y: Any, lambdas: Any, **options: Any) -> tuple[float, Any]:
    import adelie

    options |= {"lmda_path": lambdas, "early_exit": False, "progress_bar": False}
    seconds, state = best_time(lambda: adelie.glm.binomial(y), lambda glm: adelie.grpnet(design, glm, **options))
    return seconds, [(float(b), row.indices, row.data) for b, row in zip(state.intercepts, state.betas, strict=True)]


def adelie_dense(design: Any, y: Any, lambdas: Any, multiples: Any, **options: Any) -> tuple[float, Any]:
    return _adelie(np.asfortranarray(design), y, lambdas, penalty=multiples, max_iters=10**8, **options)


def adelie_sparse(rows: Any, starts: Any, y: Any, lambdas: Any) -> tuple[float, Any]:
    import adelie

    design = sparse.csc_matrix((np.ones(rows.size), rows, starts), shape=(y.size, starts.size - 1))
    return _adelie(adelie.matrix.sparse(design), y, lambdas)


def pygam_search(X: Any, y: Any) -> tuple[float, Any]:
    from pygam import LogisticGAM

    np.seterr(all="ignore")  # its smallest lambdas overflow on the way
    seconds, model = best_time(LogisticGAM, lambda gam: gam.gridsearch(X, y, progress=False))
    # Its probabilities can round to 1, so the log odds are summed from the terms.
    return seconds, (model.coef_[-1] + sum(model.partial_dependence(j, X) for j in range(X.shape[1])), None)


if __name__ == "__main__":
    serve({f.__name__: f for f in (adelie_dense, adelie_sparse, pygam_search)})
