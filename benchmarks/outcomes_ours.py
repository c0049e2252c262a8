"""Our contenders in outcomes.py, all through the public interface. Each returns its time and its answer."""

from typing import Any

import numpy as np
import pandas as pd
from harness import best_time, serve

import lbp_cvx as lc


def fold(X: Any, y: Any, text: Any, test: Any, method: str, event: Any = None, **options: Any) -> tuple[float, Any]:
    """A default fit, with its tests and intervals, to the rows that are not in ``test``; predictions for those."""
    model = getattr(lc, method + ("Classifier" if event is None else "Survival"))(
        categorical=np.flatnonzero(text).tolist(), **options
    )
    y = y if event is None else pd.DataFrame({"time": y, "event": event})
    model.fit(X[~test], y[~test])  # loads the compiled loops
    seconds, _ = best_time(lambda: None, lambda _: model.fit(X[~test], y[~test]), 1.0)
    return seconds, model.predict_proba(X[test]).ravel() if event is None else model.predict(X[test])


def path(design: Any, y: Any, event: Any, lambdas: Any) -> tuple[float, Any]:
    """The time includes declaring the problem."""

    def run(columns: Any) -> Any:
        terms = np.arange(columns.shape[1]).astype(str)
        problem, fits = lc.LBPProblem(columns, {"time": y, "event": event}, family="cox", terms=terms), []
        for value in lambdas:
            problem.lambdas["pi"].value = value
            problem.solve()
            fits.append(problem.coef.value)
        return np.array(fits)

    run(design[:, :3])
    return best_time(lambda: design, run)


if __name__ == "__main__":
    serve({"fold": fold, "path": path})
