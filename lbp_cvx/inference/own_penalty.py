"""A fit under the user's own penalty or constraints, as blocks with normal priors, on which tests and intervals rest.

Near its optimum any convex penalty acts as a normal prior: it holds some directions, leaves some free, and has a
curvature along the rest. All of that is read off the fit's `Curvature`, so no penalty needs code of its own here.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.inference.augmented import FREED
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.fit import Fit
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, spans_of
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.joined import joined
from lbp_solvers.designs.stacked import stacked

OWN = "own"
"""The name of a block that is what the user's penalty left of a term."""

_HELD = 1e-8  # a variance, over the sampling variance, that stands for none
_FAINT = 1e-3  # a direction with less prior variance than this, in the same unit, is left out
_BEYOND = 1e-4  # the share of a term's squared size that may lie outside the directions in which it can move


def penalised_blocks(fit: Fit, candidates: Candidates) -> BlockFit:
    """The posterior mode under the prior that the penalty stands for. So an l1 norm no longer shrinks what it kept."""
    response, curvature = fit.response, fit.curvature(exact=False)
    blocks = BlockFit(response, candidates.free, candidates.row_sample, candidates.distinct_rows)
    blocks.dispersion = max(response.family.working_dispersion(response, fit.f, curvature.edf.sum()), blocks.least)
    for dictionary, mixing in _priors(fit, curvature, candidates):
        term = candidates.layout.key(*dictionary.variables.values())
        columns = DenseBlock(mixing.T @ candidates.held(dictionary.pieces).transposed)
        n_values = max(candidates.layout.mains[j].n_values for j in term)
        block = TermBlock(term, OWN, (term, OWN), columns, dictionary.pieces, mixing, n_values=n_values)
        blocks.blocks.append(blocks.with_theta(block, blocks.dispersion))
    blocks.refit()
    edf = blocks.curvature(blocks.blocks, blocks.mode_dispersion).edf
    for block, span in zip(blocks.blocks, spans_of(blocks.blocks), strict=True):
        block.df = float(edf[span].sum())
    blocks.estimate_dispersion()
    dispersion, blocks.mode_dispersion = blocks.dispersion, blocks.dispersion
    for block in blocks.penalised:  # the same ridge, in the new unit
        block.thetas[:] = dispersion
    return blocks


def _priors(fit: Fit, curvature: Curvature, candidates: Candidates) -> Iterator[tuple[Dictionary, Array]]:
    """For each term in the support, its columns, and their mixing into columns with a ridge of one."""
    model, count, penalised = fit.model, fit.response.n_predictors, fit.index >= fit.model.n_free
    used, rows = np.unique((fit.index[penalised] - model.n_free) // count, return_inverse=True)
    if not used.size:
        return
    dictionary, parts = model.columns.take(used), np.zeros((used.size, count, 1 + curvature.root.shape[1]))
    own = np.column_stack([fit.coef, curvature.root])[penalised]
    parts[rows, fit.index[penalised] % count] = model.in_paper_units(fit.index[penalised], own.T).T
    information = _information(curvature, candidates, dictionary)
    pooled = np.einsum("ikjk->ij", information.reshape(used.size, count, used.size, count)) / count
    whitenings = [_whitening(pooled[span, span]) for span in dictionary.terms.values()]
    measure = block_diag(*(t.T @ pooled[s, s] for t, s in zip(whitenings, dictionary.terms.values(), strict=True)))
    turn, parts = np.kron(block_diag(*whitenings), np.eye(count)), np.tensordot(measure, parts, 1)
    root = parts[..., 1:].reshape(turn.shape[1], parts.shape[2] - 1)
    precision, start = np.linalg.inv(root @ root.T + _HELD * np.eye(len(root))) - turn.T @ information @ turn, 0
    for term, whitened in zip(dictionary.terms, whitenings, strict=True):
        span = slice(start, start := start + whitened.shape[1])
        flat = slice(span.start * count, span.stop * count)
        if (directions := _directions(precision[flat, flat], parts[span, :, 0])).size:
            yield dictionary.only(term), whitened @ directions


def _information(curvature: Curvature, candidates: Candidates, dictionary: Dictionary) -> Array:
    """The loss's curvature along these columns in every predictor, given the unpenalised ones."""
    count, blocks = curvature.response.n_predictors, [block.columns for block in candidates.free]
    design = stacked(joined([*blocks, candidates.held(dictionary.pieces)], candidates.row_sample), count)
    free, own = np.split(np.arange(design.shape[1]), [design.shape[1] - dictionary.size * count])
    whole = Curvature(
        curvature.response, curvature.point, design.columns(np.append(free, own)), np.zeros(design.shape[1])
    )
    return whole.given(own, free, whole.root_on(free)).information


def _whitening(gram: Array) -> Array:
    """A mixing of columns under which their Gram matrix is the identity."""
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return np.asarray(scale[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))


def _directions(precision: Array, coef: Array) -> Array:
    """A root of a term's prior covariance, averaged over the predictors, in columns of unit information.

    A bound, or a tie to another term, can hold the term at a value other than zero. That value is then left free.
    """
    size, count = coef.shape
    values, vectors = np.linalg.eigh(precision)
    covariance = (vectors / np.maximum(values, FREED) @ vectors.T).reshape(size, count, size, count)
    values, vectors = np.linalg.eigh(np.einsum("ikjk->ij", covariance) / count)
    values, vectors = values[values > _FAINT], vectors[:, values > _FAINT]
    rest, sizes, _ = np.linalg.svd(coef - vectors @ (vectors.T @ coef), full_matrices=False)
    return np.hstack(
        [vectors * np.sqrt(values), rest[:, sizes**2 > _BEYOND * np.sum(coef**2) + 1e-200] / np.sqrt(FREED)]
    )
