"""The proximal map of a chain, against SciPy and against its optimality conditions. The data are simulated."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import isotonic_regression

from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.proximal.chains import Chain
from lbp_solvers.structured.composite import AffineMap, Composite

INF = np.inf


def chain_of(matrix, offset, weights):
    atom = Kinks(np.array(weights, dtype=float), np.ones(len(offset), dtype=np.int64))
    return Chain.of(Composite(AffineMap(sparse.csr_array(matrix), np.array(offset, dtype=float)), [atom]))


def test_an_order_is_isotonic_regression_with_exact_ties():
    rng = np.random.default_rng(0)
    y = rng.normal(np.linspace(0, 3, 300))
    metric = rng.lognormal(0, 2, 300)
    ours = chain_of(np.diff(np.eye(300), axis=0), np.zeros(299), [(0, INF)] * 299).step(y, metric)
    theirs = isotonic_regression(y, weights=metric).x
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    np.testing.assert_array_equal(np.diff(ours) == 0, np.diff(theirs) == 0)


def test_a_long_order_keeps_its_digits_at_the_end():
    y = 1e6 + np.arange(3000) / 3
    steps = sparse.eye_array(2999, 3000, k=1) - sparse.eye_array(2999, 3000)
    for sign in (1, -1):
        chain = chain_of(sign * steps, np.zeros(2999), [(0, INF)] * 2999)
        np.testing.assert_allclose(chain.step(sign * y, np.full(3000, 0.7)), sign * y, rtol=1e-15)


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_any_chain_meets_its_optimality_conditions(seed):
    """Links and nodes of every kind, repeated and shuffled. Zero is feasible, and rounded data make kinks meet."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 12)
    nodes = np.eye(size)[rng.permutation(size)]
    links = np.diff(nodes, axis=0)[rng.integers(size - 1, size=2 * size)]
    matrix = np.vstack([links, nodes[rng.integers(size, size=2 * size)]]) * rng.choice([-2, -1, 1], (4 * size, 1))
    weights = rng.choice([0, 0.25, 1, INF], (4 * size, 2), p=rng.dirichlet([3, 3, 2, 1]))
    weights[-size:] = INF, 0
    offset = np.append(np.zeros(3 * size), -rng.integers(0, 6, size))
    v = rng.normal(0, 3, size).round(seed % 3)
    metric = rng.choice([0.5, 1, 7], size)

    chain = chain_of(matrix, offset, weights)
    x = chain.step(v, metric)
    dual = chain.pair(x, metric * (v - x))[1]
    z = matrix @ x + offset
    up, down = weights.T
    np.testing.assert_allclose(matrix.T @ dual, metric * (v - x), atol=1e-10)
    assert (np.where(z > 0, dual == up, np.where(z < 0, dual == -down, (-down <= dual) & (dual <= up)))).all()


def test_other_shapes_are_no_chains():
    steps = np.diff(np.eye(4), axis=0)
    others = {
        "ring": ([1, 0, 0, -1], 0),
        "fork": ([0, 1, 0, -1], 0),
        "sum": ([1, 1, 0, 0], 0),
        "second difference": ([1, -2, 1, 0], 0),
        "shifted link": ([1, -1, 0, 0], 1),
        "shifted node": ([1, 0, 0, 0], 1),
    }
    for name, (row, offset) in others.items():
        assert chain_of(np.vstack([steps, row]), [0, 0, 0, offset], np.ones((4, 2))) is None, name
