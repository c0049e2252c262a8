"""The implicit pattern design, against brute force."""

from itertools import combinations
from math import comb

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FAMILIES, loss_gradient, predictor, simulate, with_lambdas

import lbp_cvx as lc
from lbp_solvers.designs.patterns import design as pattern_design
from lbp_solvers.designs.patterns.bits import Factors
from lbp_solvers.designs.patterns.numbering import Numbering
from lbp_solvers.designs.patterns.passes import Memory, Request
from lbp_solvers.designs.patterns.scan import layout_of, scan_on_threads


def all_patterns(p, order):
    return [pattern for k in range(1, order + 1) for pattern in combinations(range(p), k)]


def binary_data(n, p, seed, awkward=True):
    rng = np.random.default_rng(seed)
    X = (rng.random((n, p)) < rng.uniform(0.15, 0.85, p)).astype(int)
    if awkward:
        X[:, -1], X[:, -2] = X[:, 0] * X[:, 1], 1 - X[:, 0]  # an alias, and a factor that excludes another
    X[:2] = [[0], [1]] if not awkward else X[:2]
    y = (rng.random(n) < 0.15 + 0.7 * X[:, 0] * X[:, 1] * X[:, 2]).astype(float)
    y[:2] = 0, 1
    return X, y


@pytest.mark.parametrize(("p", "order"), [(1, 1), (6, 6), (9, 3), (70, 2)])
def test_numbering_is_by_order_then_lexicographic(p, order):
    padded = np.array([pattern + (p,) * (order - len(pattern)) for pattern in all_patterns(p, order)])
    numbering, numbers = Numbering(p, order), np.arange(len(padded))
    np.testing.assert_array_equal(numbering.patterns(numbers), padded)
    np.testing.assert_array_equal(numbering.numbers(padded), numbers)


@settings(max_examples=120)
@given(
    st.integers(5, 200),
    st.sampled_from([(5, 5), (9, 4), (20, 3), (70, 2), (130, 2)]),
    st.floats(0.2, 1.1),
    st.integers(0, 999),
)
def test_pruning_never_hides_a_violator(n, size, height, seed):
    (p, order), rng = size, np.random.default_rng(seed)
    X, _ = binary_data(n, p, seed)
    residual = rng.standard_t(2, n) * 10.0 ** rng.integers(-12, 12) * (rng.random(n) < 0.9)
    columns = {pattern: X[:, pattern].all(axis=1) for pattern in all_patterns(p, order)}
    gradients = {pattern: abs(residual @ column) for pattern, column in columns.items()}
    thresholds = height * max(gradients.values()) * rng.uniform(0.5, 1, order + 1) + 1e-300
    thresholds[2:] = np.sort(thresholds[2:])
    data = layout_of(Factors(X.T == 1, np.arange(p)), order)
    memory, capacity = None, int(rng.choice([8, 10_000]))
    for moved in (3, 2, 1, 0)[-1 - seed % 4 :]:  # the bounds that earlier passes left must hold too
        nearby = residual * (1 - 0.03 * moved * rng.random(n))
        hits = scan_on_threads(data, Request(nearby, thresholds, capacity, memory), 1, lambda tasks, _: tasks)
        memory = Memory(nearby, hits.bounds)
    covered = {columns[tuple(row[row < p])].tobytes() for row in hits.patterns} | {
        columns[(j,)].tobytes() for j in range(p)
    }
    violators = [
        pattern for pattern, g in gradients.items() if g > max(1, hits.cut) * thresholds[len(pattern)] * (1 + 1e-9)
    ]
    assert all(columns[pattern].tobytes() in covered for pattern in violators)


def linked_genotypes(rng, n, n_snps):
    """Each SNP is the last one with a few calls changed, and perhaps with its other allele counted."""
    columns = [rng.binomial(2, 0.4, n)]
    for _ in range(n_snps - 1):
        changed = np.where(rng.random(n) < rng.choice([0, 0.02, 0.5]), rng.binomial(2, 0.3, n), columns[-1])
        columns.append(2 - changed if rng.random() < 0.3 else changed)
    return np.array(columns).T


@settings(max_examples=25)
@given(st.integers(10, 300), st.integers(1, 400), st.floats(0.5, 1.05), st.integers(0, 999))
def test_a_pass_over_linked_pairs_bounds_every_gradient(n, n_snps, height, seed):
    rng = np.random.default_rng(seed)
    X = linked_genotypes(rng, n, n_snps).T
    flags = np.stack([X >= 1, X == 2, X < 1, X < 2], axis=1).reshape(-1, n)
    flags, residual = flags[rng.random(len(flags)) < 0.9], rng.standard_t(2, n)
    gradients = np.abs((flags * residual) @ flags.T)
    threshold = height * gradients.max(initial=1e-9)
    request = Request(residual, np.full(3, threshold), int(rng.choice([8, 10_000])))
    hits = scan_on_threads(layout_of(Factors(flags, np.arange(len(flags))), 2), request, 2, lambda tasks, _: tasks)
    exact = gradients[tuple(hits.patterns.T)] / threshold
    assert (exact <= hits.scores).all() and (hits.scores < exact + 0.05).all()
    covered = {row.tobytes() for row in (*flags, *flags[hits.patterns].all(axis=1))}
    violators = np.argwhere(gradients > max(1, hits.cut) * threshold)[:2000]
    assert all(row.tobytes() in covered for row in flags[violators].all(axis=1))


@settings(max_examples=15)
@given(st.sampled_from([2, 3]), st.integers(0, 999))
def test_repeated_snps_keep_the_patterns_that_only_their_copies_allow(order, seed):
    rng = np.random.default_rng(seed)
    X = linked_genotypes(rng, 80, 4)[:, [0, 0, 1, 2, 3]]
    y, options = rng.normal(3.0 * (X[:, 0] == 1)), {"family": "gaussian", "coding": "genotype", "max_order": order}
    implicit, explicit = (with_lambdas(lc.LPSProblem(X, y, lazy=z, **options), pattern=0.02) for z in (True, False))
    assert implicit.solve() == pytest.approx(explicit.solve(), abs=1e-9)


@settings(max_examples=40)
@given(st.integers(20, 150), st.integers(5, 8), st.integers(1, 8), st.floats(-8, -3), st.integers(0, 999))
def test_implicit_equals_explicit_and_clarabel(n, p, order, log_lambda, seed):
    X, y = binary_data(n, p, seed)
    implicit, explicit = (
        with_lambdas(lc.LPSProblem(X, y, max_order=order, lazy=lazy), pattern=2**log_lambda) for lazy in (True, False)
    )
    value = implicit.solve()
    assert value == pytest.approx(explicit.solve(), abs=1e-10)
    assert value == pytest.approx(implicit.objective.value, abs=1e-10)
    assert value == pytest.approx(explicit.solve(solver=cp.CLARABEL), abs=1e-6)
    residual = loss_gradient("bernoulli", y, predictor(implicit)) / n
    assert max(abs(residual @ X[:, pattern].all(axis=1)) for pattern in all_patterns(p, order)) <= 2**log_lambda * (
        1 + 1e-6
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_with_weights_offsets_and_adjustment(family):
    X, y, options = simulate(family, d=6)
    options |= {"offset": X[:, 0] / 5, "adjust": ["x1"]}
    implicit, explicit = (with_lambdas(lc.LPSProblem(X, y, lazy=lazy, **options)) for lazy in (True, False))
    assert implicit.solve() == pytest.approx(explicit.solve(solver=cp.CLARABEL), abs=1e-6)
    np.testing.assert_allclose(implicit.adjustment.value, explicit.adjustment.value, atol=1e-3)


def by_order(p):
    return p.lam("pattern") * sum((order - 1) * cp.norm1(coef) for order, coef in p.orders.items())


CUSTOM = {
    "weights by order": {"penalty": by_order},
    "nonnegative": {"constraints": lambda p: p.coef >= 0},
    "elastic net": {"penalty": lc.penalties.elastic_net},
    "one pattern": {
        "penalty": lambda p: lc.penalties.l1(p) + cp.norm1(p.terms["x0:x1:x2"]) + cp.norm1(p.terms["x0:x2"])
    },
    "plain": {},
}


@pytest.mark.parametrize("solver", [None, "CLARABEL", "ECOS", "SCS"])
@pytest.mark.parametrize("case", CUSTOM)
def test_custom_penalties_and_other_solvers_on_a_lazy_design(case, solver, monkeypatch):
    monkeypatch.setattr(pattern_design, "_POOL_SIZE", 4)  # so that the buffer overflows
    X, y = binary_data(150, 9, 0, awkward=case == "elastic net")
    implicit, explicit = (
        with_lambdas(lc.LPSProblem(X, y, lazy=lazy, **CUSTOM[case]), pattern=0.004, ridge=0.05)
        for lazy in (True, False)
    )
    assert implicit.solve(solver=solver) == pytest.approx(explicit.solve(solver=cp.CLARABEL), abs=1e-7)
    assert implicit.status == "optimal"


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": lambda p: p.lam("a") * cp.norm_inf(p.coef)},
        {"penalty": lambda p: p.lam("a") * cp.norm2(p.coef)},
        {"penalty": lc.penalties.group},
        {"penalty": lambda p: cp.sum_squares(p.coef)},
        {"constraints": lambda p: cp.sum(p.coef) <= 1},
        {"family": lambda y, f: cp.maximum(cp.abs(y - f), cp.exp(f))},
    ],
)
def test_what_cannot_be_certified_is_refused(options):
    with pytest.raises(ValueError, match="certified"):
        lc.LPSProblem(*binary_data(300, 100, 0), **options).solve()


def test_a_huge_problem_stores_nothing_per_pattern():
    import tracemalloc

    X, y = binary_data(200, 1300, 0)
    lc.LPSProblem(X[:, :5], y, lazy=True, penalty=lambda p: cp.norm1(p.coef)).solve()
    tracemalloc.start()
    problem = lc.LPSProblem(X, y, constraints=lambda p: p.coef >= 0)
    problem.lambdas["pattern"].value = 0.2
    score = lc.gacv(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.design.shape == (200, 366_167_750) and peak < 5e7 and 0 < score < 1
    with pytest.raises(ValueError, match="GB"):
        np.asarray(problem.design)


def test_a_search_that_is_too_large_is_refused_with_its_count():
    X, y = binary_data(50, 300, 0, awkward=False)
    with pytest.raises(ValueError, match=r"19,918,128,985 patterns.*Lower max_order.*max_patterns"):
        lc.LPSProblem(X, y, max_order=5)
    assert lc.LPSProblem(X, y, max_order=5, max_patterns=2e10).design.shape[1] == sum(comb(300, k) for k in range(1, 6))


def test_identical_and_empty_patterns_are_left_out():
    X, y = binary_data(200, 5, 0)
    problem = lc.LPSProblem(X, y, max_order=5)
    assert "x4" in problem.terms and not {"x0:x1", "x0:x4", "x0:x3"} & set(problem.terms)
    distinct = {X[:, pattern].all(axis=1).tobytes() for pattern in all_patterns(5, 5)}
    assert problem.design.shape[1] == len(distinct) - 1 == np.unique(problem.design, axis=1).shape[1]
