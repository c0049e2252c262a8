"""Problems that are no sparse regression, on which Clarabel must not be much faster. All data are simulated."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def _scaled(size: float, *dimensions: int) -> list[int]:
    return [max(round(dimension * size), 2) for dimension in dimensions]


def convex_clustering(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Each point has its own centre, and every pair of centres is drawn together."""
    (n,) = _scaled(size, 150)
    points = rng.normal(3 * rng.normal(size=(4, 2))[np.arange(n) % 4], 0.5)
    first, second = np.triu_indices(n, 1)
    centres = cp.Variable(points.shape)
    distances = cp.norm(centres[first] - centres[second], 2, axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(centres - points) / 2 + 1.5 / n * cp.sum(distances)))


def clustering_by_neighbours(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Convex clustering, with Gaussian weights on each point's five nearest."""
    (n,) = _scaled(size, 1000)
    points = rng.normal(3 * rng.normal(size=(5, 3))[np.arange(n) % 5])
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    first = np.repeat(np.arange(n), 5)
    second = apart.argsort(axis=1)[:, 1:6].ravel()
    centres = cp.Variable(points.shape)
    penalty = np.exp(-(apart[first, second] ** 2) / 2) @ cp.norm(centres[first] - centres[second], 2, axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(centres - points) / 2 + 2 * penalty))


def convex_regression(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Each fitted value lies above the tangent plane at every other point."""
    (n,) = _scaled(size, 130)
    x = rng.uniform(-1, 1, (n, 2))
    y = rng.normal((x**2).sum(axis=1), 0.2)
    i, j = np.nonzero(1 - np.eye(n))
    fitted = cp.Variable(n)
    slopes = cp.Variable(x.shape)
    planes = fitted[i] + cp.sum(cp.multiply(slopes[i], x[j] - x[i]), axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - y)), [fitted[j] >= planes])


def factor_portfolio(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Markowitz's portfolio under a factor model, with a limit on leverage."""
    n, k = _scaled(size, 2000, 30)
    loadings = rng.normal(size=(n, k)) / k**0.5
    weights = cp.Variable(n)
    risk = cp.sum_squares(loadings.T @ weights) + cp.sum_squares(cp.multiply(rng.uniform(0.3, 1, n), weights))
    gain = rng.normal(0.05, 0.1, n) @ weights
    return cp.Problem(cp.Maximize(gain - risk), [cp.sum(weights) == 1, cp.norm1(weights) <= 2])


def tracking_portfolio(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Long positions that follow an index, with a cost on each trade."""
    days, n = _scaled(size, 500, 300)
    returns = 0.01 * rng.normal(rng.normal(size=(days, 1)), 1, (days, n))
    index = returns @ rng.dirichlet(np.ones(n))
    weights = cp.Variable(n)
    cost = cp.norm1(returns @ weights - index) + 0.02 * cp.norm1(weights - 1 / n)
    return cp.Problem(cp.Minimize(cost), [cp.sum(weights) == 1, weights >= 0])


def transport(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A linear program: the cheapest plan that moves one distribution to another."""
    (n,) = _scaled(size, 120)
    distances = np.linalg.norm(rng.random((n, 1, 2)) - rng.random((n, 2)), axis=2)
    supply, demand = rng.dirichlet(np.ones(n), 2)
    plan = cp.Variable((n, n), nonneg=True)
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(distances, plan))), margins)


def projection_on_a_polytope(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A quadratic program with far more constraints than variables."""
    n_faces, n = _scaled(size, 1500, 100)
    x = cp.Variable(n)
    faces = rng.normal(size=(n_faces, n)) @ x <= rng.uniform(1, 2, n_faces)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - rng.normal(size=n))), [faces])


def optimal_control(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A linear system follows a target, with bounded inputs."""
    (steps,) = _scaled(size, 600)
    dynamics = 0.98 * np.linalg.qr(rng.normal(size=(8, 8)))[0]
    states = cp.Variable((8, steps + 1))
    inputs = cp.Variable((3, steps))
    moves = states[:, 1:] == dynamics @ states[:, :-1] + rng.normal(size=(8, 3)) @ inputs
    cost = cp.sum_squares(states - rng.normal(size=states.shape)) + 0.1 * cp.sum_squares(inputs)
    return cp.Problem(cp.Minimize(cost), [moves, states[:, 0] == 0, cp.abs(inputs) <= 0.2])


def network_flow(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Flows near their targets that balance at each node, within the capacities."""
    n_nodes, n_edges = _scaled(size, 800, 4000)
    ends = rng.integers(n_nodes, size=2 * n_edges)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], n_edges), (ends, np.repeat(np.arange(n_edges), 2))))
    flow = cp.Variable(n_edges)
    balance = incidence @ flow == incidence @ rng.random(n_edges)
    return cp.Problem(cp.Minimize(cp.sum_squares(flow - rng.normal(size=n_edges))), [balance, flow >= 0, flow <= 1])


CLASSICS: list = []
OTHERS = [
    convex_clustering, clustering_by_neighbours, convex_regression, factor_portfolio, tracking_portfolio, transport,
    projection_on_a_polytope, optimal_control, network_flow,
]  # fmt: skip
