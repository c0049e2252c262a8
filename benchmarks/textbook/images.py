"""Signals and images under differences, as textbooks state them. All data are simulated."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def _side(pixels: int, size: float) -> int:
    """An image's side, so that ``size`` scales the number of pixels."""
    return max(round(pixels * size**0.5), 4)


def _tiles(rng: np.random.Generator, side: int) -> np.ndarray:
    """Four by four squares, each of one random shade."""
    tile = np.arange(side) * 4 // side
    return rng.random((4, 4))[np.ix_(tile, tile)]


def _disc(side: int) -> np.ndarray:
    """A bright disc on a ramp."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    return 0.2 * u + 0.7 * (np.hypot(u, v) < 0.6)


def _anisotropic(image: cp.Expression) -> cp.Expression:
    return cp.sum(cp.abs(cp.diff(image, axis=0))) + cp.sum(cp.abs(cp.diff(image, axis=1)))


def median_trend_filter(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    n = round(3000 * size)
    y = np.abs(np.linspace(-3, 5, n)) + rng.standard_t(2, n)
    trend = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(trend - y) + n / 10 * cp.norm1(cp.diff(trend, 2))))


def image_denoising(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Rudin, Osher and Fatemi's model."""
    noisy = rng.normal(_tiles(rng, _side(64, size)), 0.2)
    image = cp.Variable(noisy.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) + 0.4 * cp.tv(image)))


def quantile_smoothing(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """A rising curve below which nine tenths of the points lie."""
    t = np.linspace(0, 1, round(4000 * size))
    curve = cp.Variable(t.size)
    residuals = rng.normal(2 * t + np.sin(9 * t) / 4, 0.2 + t / 2) - curve
    loss = cp.sum(cp.maximum(0.9 * residuals, -0.1 * residuals))
    return cp.Problem(cp.Minimize(loss + t.size / 40 * cp.norm1(cp.diff(curve, 2))), [cp.diff(curve) >= 0])


def image_median_filter(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """An l1 loss, for a picture in which a fifth of the pixels are noise."""
    truth = _disc(_side(64, size))
    noisy = np.where(rng.random(truth.shape) < 0.2, rng.random(truth.shape), rng.normal(truth, 0.02))
    image = cp.Variable(truth.shape)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(image - noisy)) + 0.8 * cp.tv(image)))


def anisotropic_denoising(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    noisy = rng.normal(_disc(_side(80, size)), 0.2)
    image = cp.Variable(noisy.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) / 2 + 0.15 * _anisotropic(image)))


def inpainting(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """The least total variation among images that have the known pixels."""
    truth = _disc(_side(64, size))
    known = 1.0 * (rng.random(truth.shape) < 0.4)
    image = cp.Variable(truth.shape)
    return cp.Problem(cp.Minimize(cp.tv(image)), [cp.multiply(known, image) == known * truth])


def noisy_inpainting(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    noisy = rng.normal(_tiles(rng, _side(64, size)), 0.1)
    known = 1.0 * (rng.random(noisy.shape) < 0.5)
    image = cp.Variable(noisy.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(known, image - noisy)) + 0.2 * cp.tv(image)))


def deblurring(rng: np.random.Generator, size: float = 1.0) -> cp.Problem:
    """Each pixel is seen as a weighted mean of the three by three around it."""
    side = _side(48, size)
    along = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side))
    blur = sparse.kron(along, along, format="csr")
    seen = rng.normal(blur @ _disc(side).ravel(), 0.05)
    image = cp.Variable((side, side))
    return cp.Problem(cp.Minimize(cp.sum_squares(blur @ cp.vec(image, order="C") - seen) + 0.05 * cp.tv(image)))


CLASSICS = [median_trend_filter, image_denoising]
OTHERS = [quantile_smoothing, image_median_filter, anisotropic_denoising, inpainting, noisy_inpainting, deblurring]
