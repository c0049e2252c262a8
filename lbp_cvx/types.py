"""The types of public arguments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_solvers.arrays import Array


class Kernel(Protocol):
    """A kernel on [0, 1], of two arrays that broadcast against each other."""

    def __call__(self, s: Array, t: Array, /) -> Array: ...


class Splitter(Protocol):
    """A scikit-learn cross-validation splitter."""

    def split(self, X: Any, y: Any, groups: Any, /) -> Iterable[tuple[Array, Array]]: ...


TableLike: TypeAlias = ArrayLike
"""A pandas or polars DataFrame, or anything that NumPy reads as a matrix."""
ColumnKey: TypeAlias = str | int
ColumnKeys: TypeAlias = ColumnKey | Sequence[ColumnKey]
Categorical: TypeAlias = ColumnKeys | Mapping[Any, bool]
Interactions: TypeAlias = bool | int | Sequence[Sequence[ColumnKey]]
Basis: TypeAlias = Literal["auto", "random", "cluster"] | Sequence[int] | Array
Scaling: TypeAlias = Literal["robust", "range", "rank"]
OneKernel: TypeAlias = Literal["spline", "periodic", "gaussian", "polynomial"] | Kernel
Kernels: TypeAlias = OneKernel | Mapping[Any, OneKernel | Literal["thin_plate", "sphere"]]
Form: TypeAlias = Literal["linear", "smooth", "random"]
Forms: TypeAlias = Form | Mapping[Any, Form]
Sizes: TypeAlias = int | Mapping[Any, int]
Adjust: TypeAlias = ColumnKey | Sequence[ColumnKey | tuple[ColumnKey, ...]]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
FamilyName: TypeAlias = Literal[
    "bernoulli",
    "binomial",
    "probit",
    "cloglog",
    "ordinal",
    "gaussian",
    "poisson",
    "gamma",
    "negative_binomial",
    "tweedie",
    "quantile",
    "huber",
    "cox",
    "multinomial",
    "multivariate_bernoulli",
]
FamilyLike: TypeAlias = FamilyName | Callable[[cp.Expression, cp.Expression], cp.Expression]
CriterionName: TypeAlias = Literal["gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl", "cv", "evidence"]
Criterion: TypeAlias = CriterionName | Callable[[Any], float]
Grid: TypeAlias = Mapping[str, ArrayLike] | ArrayLike
Tie: TypeAlias = Sequence[str] | Sequence[Sequence[str]]
Folds: TypeAlias = int | ArrayLike
Norm: TypeAlias = Literal["l1", "l2"]


PatternCoding: TypeAlias = Literal["paper", "ordinal", "genotype"]
Values: TypeAlias = Mapping[Any, Any] | TableLike
"""Values of some of a table's columns."""
