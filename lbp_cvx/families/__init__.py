"""One file for each family, and the list of them."""

from inspect import signature
from typing import Any

from lbp_cvx.checks import listing, one_of
from lbp_cvx.families.base import Family
from lbp_cvx.families.binomial import Bernoulli, Binomial
from lbp_cvx.families.cloglog import CLogLog
from lbp_cvx.families.cox import Cox, SurvivalResponse
from lbp_cvx.families.custom import Custom, SmoothLoss
from lbp_cvx.families.follow_up import FollowUp, count_causes, follow_up_frame, of_cause, rounding_of
from lbp_cvx.families.gamma import Gamma
from lbp_cvx.families.gaussian import Gaussian
from lbp_cvx.families.huber import Huber
from lbp_cvx.families.labels import classes_of, declared_order, one_column, scale_of
from lbp_cvx.families.location import steadied
from lbp_cvx.families.mixed import Mixed
from lbp_cvx.families.multinomial import Multinomial
from lbp_cvx.families.multivariate_bernoulli import MultivariateBernoulli, subsets
from lbp_cvx.families.multivariate_gaussian import (
    MultivariateGaussian,
    has_several_columns,
    response_names,
    response_table,
    responses_like,
)
from lbp_cvx.families.negative_binomial import NegativeBinomial
from lbp_cvx.families.ordinal import Ordinal
from lbp_cvx.families.poisson import Poisson
from lbp_cvx.families.probit import Probit
from lbp_cvx.families.quantile import Quantile
from lbp_cvx.families.smooth import implied_chance
from lbp_cvx.families.softmax import SoftmaxFamily
from lbp_cvx.families.tweedie import Tweedie
from lbp_cvx.families.working import Working

__all__ = [
    "FAMILIES",
    "FollowUp",
    "Mixed",
    "MultivariateBernoulli",
    "MultivariateGaussian",
    "Ordinal",
    "SmoothLoss",
    "SoftmaxFamily",
    "SurvivalResponse",
    "Working",
    "classes_of",
    "count_causes",
    "declared_order",
    "family_for",
    "family_of",
    "follow_up_frame",
    "has_several_columns",
    "implied_chance",
    "of_cause",
    "one_column",
    "response_names",
    "response_table",
    "responses_like",
    "rounding_of",
    "saved_family",
    "scale_of",
    "steadied",
    "subsets",
]

_BY_ROW = (Bernoulli, Binomial, Gaussian, Poisson, Gamma, NegativeBinomial, Tweedie, Huber, Quantile, Probit, CLogLog)
FAMILIES: dict[str, Any] = {
    family.name: family for family in (*_BY_ROW, Cox, Multinomial, MultivariateBernoulli, Ordinal)
}


def family_of(family: Any, **options: float | None) -> Family:
    """The family for the user's ``family`` argument, with those of its options that are not None."""
    given = {name: value for name, value in options.items() if value is not None}
    for option in given:
        takers = [name for name, cls in FAMILIES.items() if option in signature(cls).parameters]
        if family not in takers:
            raise ValueError(f"{option} applies only to family={listing(takers)}. Leave it out.")
    chosen: Family = Custom(family) if callable(family) else FAMILIES[one_of("family", family, FAMILIES)](**given)
    return chosen


def family_for(family: Family, y: Any) -> Family:
    """The family that reads this ``y``: least squares takes several columns, and no other loss of one row does."""
    if family.home or not has_several_columns(y):
        return family
    if not isinstance(family, Gaussian):
        raise ValueError(
            f"y has several columns, but family={family.name!r} takes one. Use family='gaussian' for several numeric "
            "responses, a classifier for yes/no endpoints, or fit each column alone."
        )
    return MultivariateGaussian()


def saved_family(name: str) -> Family:
    """A family that gives the means of a saved model.

    A loss of the user's own has the identity link. So have several responses, which are saved in their own units.
    """
    return Gaussian() if name in (Custom.name, MultivariateGaussian.name) else family_of(name)
