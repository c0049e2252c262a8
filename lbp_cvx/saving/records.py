"""A model's counts and noise as JSON. Formats 1 to 3 have neither."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from lbp_cvx.inference.laws import LAWS
from lbp_cvx.inference.noise import Noise
from lbp_cvx.inference.spread import Profile
from lbp_cvx.saving.stored import StoredModel
from lbp_solvers.arrays import Array

_Reader: TypeAlias = Callable[[Any], Array]


def encode_records(model: StoredModel, pack: Callable[[Array], str]) -> dict[str, Any]:
    saved = dict[str, Any]()
    if model.counts is not None:
        saved["counts"] = [[term, table.tolist()] for term, table in model.counts.items()]
    if model.noises:
        saved["noises"] = [_encode_noise(noise, pack) for noise in model.noises]
    return saved


def _encode_noise(noise: Noise, pack: Callable[[Array], str]) -> dict[str, Any]:
    return {
        "law": noise.law.name,
        "whole": noise.law.whole,
        "sized": noise.sized,
        "numbers": [noise.law.shape, noise.scale, noise.leverage],
        "spread": [[profile.variable, profile.knots.tolist(), profile.heights.tolist()] for profile in noise.spread],
        "quantiles": pack(noise.quantiles),
    }


def with_saved_records(model: StoredModel, body: dict[str, Any], read: _Reader, unpack: _Reader) -> StoredModel:
    if "counts" in body:
        model = replace(model, counts={term: read(table) for term, table in body["counts"]})
    return replace(model, noises=tuple(_decode_noise(saved, read, unpack) for saved in body.get("noises", ())))


def _decode_noise(saved: dict[str, Any], read: _Reader, unpack: _Reader) -> Noise:
    shape, scale, leverage = read(saved["numbers"]).tolist()
    law = LAWS[saved["law"]](shape, bool(saved["whole"]))
    spread = [Profile(variable, read(knots), read(heights)) for variable, knots, heights in saved["spread"]]
    return Noise(law, spread, scale, leverage, bool(saved["sized"]), unpack(saved["quantiles"]))
