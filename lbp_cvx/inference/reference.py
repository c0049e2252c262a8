"""P-values and intervals for LBP and COSSO, from one evidence fit that is let loose a little.

A fit that selects and shrinks is too sure of itself. So intervals come from a reference model in which every term
has an almost free line and some room to bend, whatever the penalty made of it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lbp_cvx.dictionaries.function import Function
from lbp_cvx.inference.augmented import Probed, probes_of
from lbp_cvx.inference.significance import holm, p_value, p_values_by_predictor
from lbp_cvx.inference.uncertainty import Uncertainty, random_function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.products import Variables
from lbp_cvx.tuning.evidence.search import EvidenceFit, Member
from lbp_solvers.arrays import Array
from lbp_solvers.linear import inverse_root
from lbp_solvers.methods.evidence import best_theta

# The least prior variance of a part, over the sampling variance of its best known column.
# A rough part has none in a term that is fitted as a line.
_LEAST_PRIOR = {"line": 50.0, "missing": 50.0, "bend": 10.0, "smooth": 2.0, "rough": 6.0, "step": 1.0}
_LOOSENING = {
    "line": 100.0,
    "missing": 100.0,
    "bend": 10.0,
    "smooth": 3.0,
    "rough": 2.0,
    "step": 100.0,
}  # of the theta that the evidence gives
_MOST_JOINT, _ROWS_FOR_EACH = 200, 2  # columns of terms that are out, and the rows that each needs
_MOST_PROBED = 300  # interactions that are out
_MOST_PROBED_CELLS = 3_000_000  # those times the rows


class Inference(NamedTuple):
    """``p_values`` allow for the number of terms. An adjusted or aliased column has none; a term too many has 1.

    Where terms are selected for each predictor apart, ``by_predictor`` has such p-values for each.
    """

    p_values: dict[str, float]
    uncertainty: Uncertainty
    by_predictor: list[dict[str, float]]


def infer(fit: EvidenceFit, terms: Mapping[str, Sequence[int]], nonzero: Sequence[str]) -> Inference:
    """For these terms, of which the model that is reported has the ``nonzero`` ones."""
    layout, raw, apart = fit.candidates.layout, dict[Variables, float](), dict[str, Function]()
    open_terms = [tuple(variables) for term, variables in terms.items() if term not in fit.shut]
    batches = _batches(fit, open_terms, {tuple(terms[t]) for t in nonzero})
    each: dict[Variables, Array] = {}
    for number, batch in enumerate(batches):
        probed = Probed(fit, [probe for probes in batch.values() for probe in probes])
        tested = [variables for variables in batch if not _is_untested(layout, variables)]
        raw |= {variables: p_value(probed, variables) for variables in tested}
        if not fit.response.family.selects_together:
            each |= {variables: p_values_by_predictor(probed, variables) for variables in tested}
        if number:
            apart |= {layout.name(variables): _apart(probed, variables) for variables in batch if batch[variables]}
        else:
            joint = _joint(probed)
    count = 0 if fit.response.family.selects_together else fit.count
    by_predictor = [_adjusted(fit, terms, {v: float(own[k]) for v, own in each.items()}) for k in range(count)]
    return Inference(_adjusted(fit, terms, raw), Uncertainty(joint, apart), by_predictor)


def _adjusted(fit: EvidenceFit, terms: Mapping[str, Sequence[int]], raw: dict[Variables, float]) -> dict[str, float]:
    adjusted, layout = holm(raw, *_shares(fit, list(raw))), fit.candidates.layout
    return {
        term: np.nan if _is_untested(layout, variables) else adjusted.get(tuple(variables), 1.0)
        for term, variables in terms.items()
    }


def _is_untested(layout: Layout, variables: Sequence[int]) -> bool:
    return len(variables) == 1 and variables[0] in layout.adjusted | layout.aliasing.variables


def _shares(fit: EvidenceFit, tested: Sequence[Variables]) -> tuple[dict[Variables, float], float]:
    """Each term's share of the level, and the sum over all terms. All pairs together count as the main effects do."""
    candidates, layout = fit.candidates, fit.candidates.layout
    n_mains = sum(bool(p.parts) and not _is_untested(layout, [p.variable]) for p in candidates.profiles)
    counts = {order: candidates.interactions.count(order) for order in range(2, layout.order + 1)}
    each = {order: min(max(n_mains, 1) / max(count, 1), 1.0) for order, count in counts.items()}
    total = n_mains + len(layout.listed) + sum(each[order] * count for order, count in counts.items())
    return {variables: each.get(len(variables), 1.0) for variables in tested}, total


def _batches(
    fit: EvidenceFit, terms: Sequence[Variables], nonzero: set[Variables]
) -> Iterator[dict[Variables, list[Member]]]:
    """Terms with their probes. The first batch has those of the fit, and the main effects if all have room."""
    layout, inside = fit.candidates.layout, dict.fromkeys(m.part.variables for m in fit.members if m.part.variables)
    first, out = {variables: probes_of(fit, variables) for variables in inside}, [v for v in terms if v not in inside]
    declared = {v: probes_of(fit, v) for v in out if len(v) == 1 or v in layout.listed}
    if _width(declared) <= min(_MOST_JOINT, fit.response.n_observations / _ROWS_FOR_EACH):
        first, declared = first | declared, {}
    yield first
    others = [variables for variables in out if variables not in first and variables not in declared]
    if len(others) > min(_MOST_PROBED, _MOST_PROBED_CELLS / fit.candidates.ones.size):
        others = [variables for variables in others if variables in nonzero]
    batch, width = {}, 0
    for variables in [*declared, *others]:
        batch[variables] = declared.pop(variables) if variables in declared else probes_of(fit, variables)
        if (width := width + _width({variables: batch[variables]})) > _MOST_JOINT / 2:
            yield batch
            batch, width = {}, 0
    if batch:
        yield batch


def _width(probes: Mapping[Variables, Sequence[Member]]) -> int:
    return sum(len(probe.coef) for own in probes.values() for probe in own)


def _loosened(probed: Probed, member: Member, span: Array) -> Array:
    """The precision of a part's coefficients in the reference model."""
    name, thetas = member.part.name, member.thetas
    if not thetas.any():
        score, information, _ = probed.given(span, probed.fitted, probed.root)
        sizes = probed.expansion.gram.diagonal()[span]
        thetas = (
            thetas
            + (name in ("smooth", "rough")) * best_theta(np.maximum(information.diagonal(), 1e-3 * sizes), score**2)[0]
        )
    bends = any(m.thetas.any() and m.part.name in ("smooth", "step") for m, _ in probed.of_term(member.part.variables))
    least = (_LEAST_PRIOR[name] if bends or name != "rough" else 1e-6) / max(
        probed.expansion.gram.diagonal()[span].max(), 1e-200
    )
    return np.tile(1 / np.maximum(thetas * _LOOSENING[name], least), len(member.coef))


def _joint(probed: Probed) -> Function:
    candidates = probed.fit.candidates
    precision = [_loosened(probed, member, span) for member, span in zip(probed.members, probed.spans, strict=True)]
    mean, root = probed.expansion.posterior(np.concatenate([np.zeros(0), *precision]))
    function = random_function(candidates.empty, [m.part.piece for m in probed.members], mean, root, probed.means)
    return function.with_margins(candidates.values, probed.fit.response.weights)


def _apart(probed: Probed, variables: Variables) -> Function:
    """A term that is out, given those of the fit. It is as much noisier as its own scores are."""
    members, spans = zip(*probed.of_term(variables), strict=True)
    own, count = np.concatenate(spans), probed.fit.count
    score, information, _ = probed.given(own, probed.fitted, probed.root)
    root = inverse_root(
        information + np.diag(np.concatenate([_loosened(probed, *p) for p in zip(members, spans, strict=True)]))
    )
    root = probed.fit.response.identified(root)
    noisier = max(probed.noise.diagonal()[own].sum() / max(probed.expansion.gram.diagonal()[own].sum(), 1e-200), 1.0)
    pieces, means = [member.part.piece for member in members], probed.means[own[::count] // count]
    return random_function(
        probed.fit.candidates.empty,
        pieces,
        root @ (score @ root),
        root * np.sqrt(noisier + probed.expansion.blur),
        means,
    )
