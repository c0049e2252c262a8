"""How often each term is selected again in subsamples of the rows."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from lbp_cvx import checks
from lbp_cvx.data.splits import drawn_rows
from lbp_cvx.data.training import Training
from lbp_cvx.estimators.base import Estimator
from lbp_cvx.families.base import Response
from lbp_cvx.methods.base import options
from lbp_cvx.parallel import spread
from lbp_cvx.progress import progress
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.types import TableLike
from lbp_solvers.arrays import Array, one_blas_thread

Selector: TypeAlias = Callable[[Array], list[str]]
"""From a mask of the training rows, to the terms that the whole procedure selects on those."""

_MOST_DRAWS = 100  # for one subsample: enough for four rows that it cannot do without, of which half has all in 1 of 16

E = TypeVar("E", bound=Estimator)


def quiet_copy(estimator: E) -> E:
    """An unfitted copy for one of many jobs."""
    quiet: E = clone(estimator).set_params(verbose=False, n_jobs=1)
    return quiet


@options
class SubsampledEstimator(Estimator):
    """The study of stability, which every estimator has."""

    def _selector(self, data: Training, seed: int) -> Selector:
        raise NotImplementedError

    def stability(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        n_subsamples: int = 50,
        share: float = 0.5,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> pd.Series:
        """How often each term is selected, over subsamples with this ``share`` of the rows or groups.

        Each is tuned and tested afresh, but LPS keeps the cut points of all the rows. The estimator is not changed.
        A subsample that cannot be fitted, as when it lacks a rare class, is drawn again.

        Returns
        -------
        Series
            The share of the subsamples, largest first, for each term that one of them or the estimator selected.
        """
        data = self._read_training(X, y, sample_weight, offset, groups)
        seed = seed_of(self.random_state)
        runs = range(checks.whole_number("n_subsamples", n_subsamples, 1))
        with one_blas_thread(), progress("subsamples", self.verbose, len(runs), " fits") as bar:
            work = partial(_subsampled, self._selector(data, seed), data.response, share, seed)
            found = spread(work, runs, self.n_jobs, bar)
        counts = Counter(dict.fromkeys(getattr(self, "selected_", ()), 0))
        counts.update(term for terms in found for term in terms)
        return pd.Series(dict(counts.most_common()), name="frequency", dtype=float).rename_axis("term") / len(runs)


def _subsampled(
    select: Selector, response: Response, share: float, seed: int, runs: Sequence[int]
) -> Iterator[list[str]]:
    for run in runs:
        yield _selected_in_draw(select, response, share, seed, run)


def _selected_in_draw(select: Selector, response: Response, share: float, seed: int, run: int) -> list[str]:
    """The terms selected in the first of this run's draws that can be fitted."""
    rng = stream(seed, "subsample", run)
    for _ in range(_MOST_DRAWS):
        rows = drawn_rows("share", share, response, rng)
        try:
            return select(rows)
        except ValueError as error:
            refusal = error
    select(response.weights > 0)  # raises if the fault is not that of the subsamples
    raise ValueError(
        f"Subsample {run + 1} could not be fitted in {_MOST_DRAWS} draws with share={share}, though all the rows can. "
        "Raise share, or merge the rarest classes or adjusted levels. "
        f"In the last draw: {str(refusal).split('. ')[0].rstrip('.')}."
    ) from refusal
