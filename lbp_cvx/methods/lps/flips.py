"""Appendix D of the LPS paper: the same function when some risk factors are coded the other way round."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any


def flip(coefficients: Mapping[frozenset[Any], Any], flipped: set[Any]) -> dict[frozenset[Any], Any]:
    """Substitute ``x = 1 - x'`` for each flipped factor. The empty pattern is the intercept.

    The coefficient of ``J`` becomes ``(-1)^|J & K|`` times the sum of ``c_T`` over ``J <= T <= J | K``.
    """
    result: dict[frozenset[Any], Any] = {}
    for pattern, coef in coefficients.items():
        inside = pattern & flipped
        for size in range(len(inside) + 1):
            for kept in combinations(inside, size):
                new = pattern - inside | frozenset(kept)
                result[new] = result.get(new, 0.0) + (-1) ** size * coef
    return result
