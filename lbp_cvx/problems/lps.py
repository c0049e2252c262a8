"""Step 1 of LASSO-Patternsearch as a CVXPY problem."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from lbp_cvx.checks import positive, whole_number
from lbp_cvx.data.table import expanded
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Response
from lbp_cvx.problems.docstrings import complete_docstring
from lbp_cvx.problems.lbp import LBPProblem
from lbp_cvx.problems.model import Model, ModelProblem, read_data
from lbp_cvx.problems.parts import Constraints, PenaltyFunction
from lbp_cvx.problems.penalties import l1
from lbp_cvx.problems.spellings import is_own
from lbp_cvx.progress import watched
from lbp_cvx.terms.pattern import MAX_PATTERNS, pattern_dictionary
from lbp_cvx.terms.pieces import intercept_of
from lbp_cvx.terms.risk_factors import Coding, CodingOptions, code_table
from lbp_cvx.types import Categorical, ColumnKeys, FamilyLike, PatternCoding, TableLike

# A listed design is slower than the implicit one, but takes any penalty.
_MOST_CELLS = 1e6
_MOST_CELLS_IF_CUSTOM = 3e7
_STEP = 100 ** (1 / 49)  # the paper's 50 lambdas over two powers of ten


class LPSProblem(ModelProblem):
    """LASSO-Patternsearch, equation (1): ``mean loss(y, b0 + sum c_l B_l) + pattern |c|_1``.

    A pattern ``B_l`` is a product of binary risk factors from different columns. Of patterns that are
    identical on the sample only the lowest-order one is used.

    Parameters
    ----------
    max_order : int
        The most factors in a pattern.
    coding : "paper", "ordinal" or "genotype"
        ``"paper"`` has a factor for each level, and ``x > cut``. ``"ordinal"`` has nested factors ``x >= level`` for
        genotypes, other numbers and ordered categories, so that a dominant effect or a threshold is one factor.
        ``"genotype"`` gives a column of 0, 1 and 2 a dominant and a recessive factor for each allele, and the
        estimators' default step 2 an additive one. Which allele is counted then does not matter.
    cuts : mapping from column to one or more numbers, optional
        Cut points of continuous columns. By default the median; under ``"ordinal"`` every value, or the deciles.
    risky : mapping from column to side, optional
        ``"high"`` (the default) or ``"low"`` for a continuous column; one or more levels for any other.
    adjust : list of columns, optional
        Covariates that stay in the model unpenalised and form no patterns.
    by : list of continuous columns, optional
        A pattern's coefficient may be a smooth function of each: every pattern also has a column for its product with
        each of four curves, ``age[1]`` (a line) to ``age[4]``. Those curves stay in the model, and form no patterns.
    lazy : bool, optional
        Whether the design stays implicit; by default it does unless it is small. An implicit design takes l1
        weights, a ridge and sign bounds.
    max_patterns : float
        A larger search is refused.
    n_jobs : int, optional
        Threads of the pattern search; by default all cores.

    Attributes
    ----------
    adjustment : Expression or None
        Coefficients of the ``adjust`` columns; a categorical one has a dummy for each level after its first.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lps_simulation(1, random_state=0)  # simulated
    >>> problem = lc.LPSProblem(data.X, data.y)
    >>> trials = lc.tune(problem)
    >>> problem.status, list(problem.lambdas)
    ('optimal', ['pattern'])
    """

    def __init__(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        max_order: int = 3,
        family: FamilyLike = "bernoulli",
        shape: float | None = None,
        power: float | None = None,
        quantile: float | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        categorical: Categorical | None = None,
        coding: PatternCoding = "paper",
        cuts: Mapping[Any, ArrayLike] | None = None,
        risky: Mapping[Any, object] | None = None,
        adjust: ColumnKeys | None = None,
        by: ColumnKeys | None = None,
        penalty: PenaltyFunction | None = None,
        constraints: Constraints | None = None,
        lazy: bool | None = None,
        max_patterns: float = MAX_PATTERNS,
        n_jobs: int | None = None,
    ) -> None:
        chosen = family_of(family, shape=shape, power=power, quantile=quantile)
        table, response = read_data(expanded(X), y, categorical, chosen, weights, offset)
        options = CodingOptions(coding=coding, cuts=cuts, risky=risky, adjust=adjust, by=by)
        coded = code_table(table, response.table_weights, intercept_of(response.family), options)
        model = lps_model(coded, response, max_order, penalty, constraints, lazy, max_patterns, n_jobs)
        super().__init__(replace(model, named=table.labels is not None))


complete_docstring(LPSProblem, [LBPProblem], [])


def lps_model(
    coding: Coding,
    response: Response,
    max_order: int,
    penalty: PenaltyFunction | None,
    constraints: Constraints | None,
    lazy: bool | None,
    max_patterns: float,
    n_jobs: int | None,
    verbose: bool = True,
) -> Model:
    """The model on all patterns up to ``max_order``, under `l1` unless another penalty is given."""
    plain = not is_own(penalty) and constraints is None and response.family.has_curvature
    columns = pattern_dictionary(
        coding,
        whole_number("max_order", max_order, 1),
        lazy=lazy,
        most_cells=_MOST_CELLS if plain else _MOST_CELLS_IF_CUSTOM,
        max_patterns=max_patterns if max_patterns == float("inf") else positive("max_patterns", max_patterns),
        n_jobs=n_jobs,
        watch=partial(watched, "pass over all patterns", verbose),
    )
    return Model(columns, response, l1 if penalty is None else penalty, constraints, step=_STEP, has_ties=True)
