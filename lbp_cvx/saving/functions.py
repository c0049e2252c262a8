"""A fitted model's columns, functions and covariance as JSON. What an earlier format lacks is read with a default."""

import base64
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lbp_cvx.data.snps import as_snp
from lbp_cvx.data.table import Column
from lbp_cvx.inference.selection import Selection
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_cvx.saving.records import encode_records, with_saved_records
from lbp_cvx.saving.stored import Metadata, StoredModel
from lbp_cvx.saving.values import KERNEL_NAMES, MOST_GROWTH, decode, encode
from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import ADJUSTMENT, KERNEL_FORMULAS, RANDOM, Dictionary, Factor, Piece
from lbp_solvers.arrays import Array

_UNSCALED = (
    "raw",
    "above",
    "at_most",
    "at_least",
    "under",
    "equal",
    "unequal",
    "copies",
    "carries",
    "contrast",
    "level",
    RANDOM,
)  # formulas that need no range
_TUPLES = ("bend", "line", "quartiles", "landmarks")


def _listed(array: Array) -> Any:
    return np.ravel(array).tolist()


def _packed(array: Array) -> str:
    data = np.asarray(array, dtype="<f8").tobytes()
    packed = zlib.compress(data)
    if len(data) > MOST_GROWTH * len(packed):  # too tight to be read; Huffman's code alone packs at most eight to one
        packer = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
        packed = packer.compress(data) + packer.flush()
    return base64.b64encode(packed).decode()


def _finite(saved: Any) -> Array:
    array = np.array(saved, dtype=float, ndmin=1)
    if not np.isfinite(array).all():
        raise ValueError("a number is not finite")
    return array


class _Unpacker:
    """Reads the arrays of one file, and stops once they outgrow it."""

    def __init__(self, file_size: int) -> None:
        self._bytes_left = MOST_GROWTH * file_size

    def __call__(self, saved: Any) -> Array:
        if not isinstance(saved, str):
            return _finite(saved).ravel()
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(saved), self._bytes_left + 1)
        self._bytes_left -= len(data)
        if self._bytes_left < 0 or not stream.eof:
            raise ValueError("a packed array is cut short, or is far larger than the file")
        return np.frombuffer(data, dtype="<f8").copy()


def encode_model(model: StoredModel) -> dict[str, Any]:
    uncertainty = model.uncertainty
    body = {
        "named": model.metadata.named,
        "columns": _encode_columns(model),
        "terms": list(model.terms.items()),
        **_encode_function(model.function, _listed),
        **encode_records(model, _packed),
    }
    if uncertainty is not None:
        body["uncertainty"] = _encode_uncertainty(uncertainty)
    return body


def _encode_uncertainty(uncertainty: Uncertainty) -> dict[str, Any]:
    saved = {
        "joint": _encode_function(uncertainty.joint, _packed),
        "apart": [[term, _encode_function(function, _packed)] for term, function in uncertainty.apart.items()],
        "leeways": [[term, len(table), _packed(table)] for term, table in uncertainty.leeways.items()],
        "df": encode(uncertainty.df),
    }
    if selection := uncertainty.selection:
        saved["selection"] = np.hstack([selection.tests, selection.directions]).tolist()
    if uncertainty.aliased:
        saved["aliased"] = _encode_function(uncertainty.aliased, _packed)
    if uncertainty.spread:
        saved["spread"] = _encode_function(uncertainty.spread, _packed)
    if uncertainty.of_patterns:
        saved["of_patterns"] = _encode_uncertainty(uncertainty.of_patterns)
    if uncertainty.origin is not None:
        saved["origin"] = _packed(uncertainty.origin)
    if uncertainty.thresholds is not None:
        saved["thresholds"] = uncertainty.thresholds.tolist()
    if uncertainty.baseline is not None:
        saved["baseline"] = _packed(uncertainty.baseline)
    return saved


def _decode_uncertainty(
    saved: dict[str, Any], function_of: Callable[[Any], Function], read: Callable[[Any], Array]
) -> Uncertainty:
    apart = {term: function_of(function) for term, function in saved["apart"]}
    joint = function_of(saved["joint"])
    leeways = {term: read(table).reshape(size, -1) for term, size, table in saved.get("leeways", ())}
    readers: dict[str, Callable[[Any], Any]] = {
        "aliased": function_of,
        "baseline": lambda table: read(table).reshape(-1, 2 + joint.intercept.size),
        "df": decode,
        "selection": lambda table: Selection(*np.hsplit(_finite(table), [4])[::-1]),
        "origin": read,
        "spread": function_of,
        "thresholds": _finite,
        "of_patterns": partial(_decode_uncertainty, function_of=function_of, read=read),
    }
    optional = {key: reader(saved[key]) for key, reader in readers.items() if saved.get(key) is not None}
    return Uncertainty(joint, apart, leeways=leeways, **optional)


def decode_model(body: dict[str, Any], metadata: dict[str, Any], file_size: int) -> StoredModel:
    kernels = {j: decode(c["kernel"]) for j, c in enumerate(body["columns"]) if c["kernel"]}
    empty = Dictionary(tuple(map(_decode_axis, body["columns"])), (), kernels)
    read = _Unpacker(file_size)
    function_of = partial(_decode_function, empty=empty, read=read)
    uncertainty = _decode_uncertainty(body["uncertainty"], function_of, read) if body.get("uncertainty") else None
    facts = {name: value for name, value in metadata.items() if name != "by_name"}  # earlier files hold it
    model = StoredModel(function_of(body), dict(body["terms"]), Metadata(**facts, named=body["named"]), uncertainty)
    return with_saved_records(model, body, _finite, read)


def _encode_columns(model: StoredModel) -> list[dict[str, Any]]:
    """Each column as JSON. Its range, shares and kernel are saved only if a function needs them."""
    dictionary = model.function.dictionary
    uncertainty = model.uncertainty
    functions = [model.function, *(uncertainty.functions if uncertainty else [])]
    factors = [factor for function in functions for piece in function.dictionary.pieces for factor in piece.factors]
    used = {f.variable for f in factors if f.formula != RANDOM}
    scaled = {j for f in factors if f.formula not in _UNSCALED for j in f.variables}
    scaled |= {j for j in used if dictionary.axes[j].kind == "binary"}  # a report names its two values
    products = (piece for piece in dictionary.pieces if piece.kind == ADJUSTMENT and len(piece.factors) > 1)
    scaled |= {j for piece in products for j in piece.variables}  # a plot draws over the range
    kernels = {
        f.variable: dictionary.kernels[f.variable] for f in factors if f.formula in (*KERNEL_FORMULAS, "pairwise")
    }
    for j, kernel in kernels.items():
        if type(kernel) not in KERNEL_NAMES:
            raise ValueError(
                f"The kernel of {model.columns[j].name!r} is your own function, and a saved model holds no code. "
                "Use pickle, or a kernel from lbp_cvx.kernels."
            )
    return [
        {
            "name": axis.column.name,
            "levels": encode(None if axis.column.levels is None else list(axis.column.levels)),
            "missing": axis.column.missing,
            "typical": axis.column.typical,
            "random": axis.column.random,
            "snp": axis.column.snp,
            "kind": axis.kind,
            "knots": axis.knots.tolist() if j in scaled else [],
            "heights": axis.heights.tolist() if j in scaled or (j in used and axis.column.levels) else [],
            "bend": axis.bend if j in scaled else None,
            "line": axis.line if j in scaled else None,
            "period": axis.period if j in scaled else None,
            "extends": axis.extends,
            "quartiles": axis.quartiles if j in scaled else None,
            "landmarks": axis.landmarks if j in scaled else (),
            "kernel": encode(kernels.get(j)),
        }
        for j, axis in enumerate(dictionary.axes)
    ]


def _decode_axis(saved: dict[str, Any]) -> Axis:
    levels = None if saved["levels"] is None else tuple(decode(saved["levels"]))
    column = Column(saved["name"], levels, saved.get("missing", False), saved.get("typical"))
    column = replace(column, random=saved.get("random", False), snp=as_snp(saved.get("snp")))
    pairs: dict[str, Any] = {key: tuple(_finite(saved[key]).tolist()) for key in _TUPLES if saved.get(key)}
    flags = {"period": saved.get("period"), "extends": saved.get("extends", False)}
    return Axis(column, saved["kind"], _finite(saved["knots"]), _finite(saved["heights"]), **pairs, **flags)


def _encode_function(function: Function, write: Callable[[Array], Any]) -> dict[str, Any]:
    def factor_of(factor: Factor) -> dict[str, Any]:
        saved = {"column": factor.variable, "shape": factor.formula, "anchors": factor.anchors.tolist()}
        if factor.mixing is not None:
            saved["mixing"] = write(factor.mixing)
        if factor.others:
            saved |= {"others": factor.others, "width": factor.width}
        return saved

    pieces = [
        {
            "term": piece.term,
            "kind": piece.kind,
            "factors": list(map(factor_of, piece.factors)),
            "coef": None if piece.mixing is None else write(piece.mixing),
        }
        for piece in function.dictionary.pieces
    ]
    return {
        "pieces": pieces,
        "centres": write(np.array(list(function.centres.values()))),
        "intercept": write(function.intercept),
        "margins": [[term, list(map(write, means))] for term, means in function.margins.items()],
        "goes_on": function.goes_on,
        "n_random": function.n_random,
    }


def _decode_function(body: dict[str, Any], empty: Dictionary, read: Callable[[Any], Array]) -> Function:
    def factor_of(saved: dict[str, Any]) -> Factor:
        shape = (-1, saved["width"]) if "others" in saved else (len(saved["anchors"]) + 2, -1)
        mixing = read(saved["mixing"]).reshape(shape) if "mixing" in saved else None
        return Factor(saved["column"], saved["shape"], _finite(saved["anchors"]), mixing, (*saved.get("others", ()),))

    intercept = read(body["intercept"])
    pieces = tuple(
        Piece(
            saved["term"],
            saved["kind"],
            tuple(map(factor_of, saved["factors"])),
            None if saved["coef"] is None else read(saved["coef"]).reshape(-1, intercept.size),
        )
        for saved in body["pieces"]
    )
    dictionary = replace(empty, pieces=pieces)
    centres = dict(zip(dictionary.terms, read(body["centres"]).reshape(-1, intercept.size), strict=True))
    margins = {}
    for term, saved_means in body.get("margins", []):
        of_pieces = zip(saved_means, dictionary.only(term).pieces, strict=True)
        margins[term] = [read(means).reshape(-1, piece.n_products) for means, piece in of_pieces]
    return Function(dictionary, intercept, centres, margins, body.get("goes_on", False), body.get("n_random", 0))
