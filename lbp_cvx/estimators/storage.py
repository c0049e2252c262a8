"""The saved form of a model: one JSON document. docs/saving.md describes it."""

import dataclasses
import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.axes import Axis
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.pieces import KERNEL_SHAPES, Dictionary, Factor, Piece
from lbp_cvx.dictionaries.table import Column
from lbp_cvx.estimators.encoding import KERNEL_NAMES, decode, encode
from lbp_cvx.estimators.fitted import Facts, Fitted, fitted_of, install

FORMAT, VERSION = "lbp-cvx model", 2


def _encode_model(model: Fitted) -> dict[str, Any]:
    function = model.function.dictionary
    factors = [factor for piece in function.pieces for factor in piece.factors]
    scaled = {f.variable for f in factors if f.shape in ("straight", "linear", "line", *KERNEL_SHAPES)}
    kernels = {f.variable: function.kernels[f.variable] for f in factors if f.shape in KERNEL_SHAPES}
    for j, kernel in kernels.items():
        if type(kernel) not in KERNEL_NAMES:
            raise ValueError(
                f"The kernel of {model.columns[j].name!r} is your own function, and a saved model holds no code. "
                "Use pickle, or a kernel from lbp_cvx.kernels."
            )
    used = {factor.variable for factor in factors}
    columns = [
        {
            "name": axis.column.name,
            "levels": encode(None if axis.column.levels is None else list(axis.column.levels)),
            "kind": axis.kind,
            "knots": axis.knots.tolist() if j in scaled else [],
            "heights": axis.heights.tolist() if j in scaled or (j in used and axis.column.levels) else [],
            "bend": axis.bend if j in scaled else None,
            "line": axis.line if j in scaled else None,
            "kernel": encode(kernels.get(j)),
        }
        for j, axis in enumerate(function.axes)
    ]
    pieces = [
        {
            "term": piece.term,
            "kind": piece.kind,
            "factors": [{"column": f.variable, "shape": f.shape, "anchors": f.anchors.tolist()} for f in piece.factors],
            "coef": np.ravel(piece.mixing).tolist(),  # type: ignore[arg-type]
        }
        for piece in function.pieces
    ]
    return {
        "named": model.facts.named,
        "columns": columns,
        "terms": list(model.terms.items()),
        "pieces": pieces,
        "centres": np.ravel(list(model.function.centres.values())).tolist(),
        "intercept": model.function.intercept.tolist(),
    }


def _decode_model(body: dict[str, Any], facts: dict[str, Any]) -> Fitted:
    intercept = np.array(body["intercept"], ndmin=1)
    axes = tuple(
        Axis(
            Column(c["name"], None if c["levels"] is None else tuple(decode(c["levels"]))),
            c["kind"],
            np.array(c["knots"]),
            np.array(c["heights"]),
            *(tuple(c[key]) if c.get(key) else None for key in ("bend", "line")),  # format 1 has neither
        )
        for c in body["columns"]
    )
    pieces = tuple(
        Piece(
            p["term"],
            p["kind"],
            tuple(Factor(f["column"], f["shape"], np.array(f["anchors"])) for f in p["factors"]),
            np.reshape(p["coef"], (-1, intercept.size)),
        )
        for p in body["pieces"]
    )
    kernels = {j: decode(c["kernel"]) for j, c in enumerate(body["columns"]) if c["kernel"]}
    dictionary = Dictionary(axes, pieces, kernels)
    centres = dict(zip(dictionary.terms, np.reshape(body["centres"], (-1, intercept.size)), strict=True))
    return Fitted(Function(dictionary, intercept, centres), dict(body["terms"]), Facts(**facts, named=body["named"]))


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def save(estimator: Any, cls: Any, path: str | PathLike[str]) -> None:
    """Write beside the target, then rename, so that a failure leaves any earlier file whole."""
    state, model = vars(estimator), fitted_of(estimator)
    content = {
        "estimator": cls.__name__,
        "parameters": {field.name: encode(getattr(estimator, field.name)) for field in dataclasses.fields(cls)},
        "facts": {key: value for key, value in vars(model.facts).items() if key != "named"},
        "results": {key: encode(value) for key, value in state.items() if key.endswith("_") and key[0] != "_"},
        "model": _encode_model(model),
    }
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "content": content}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            json.dump(document, file, ensure_ascii=False, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | PathLike[str], classes: Mapping[str, type]) -> Any:
    """The estimator in a file, which must be one of ``classes``."""
    damaged = f"{path} is damaged or is not a model saved by lbp-cvx"
    try:
        document = json.loads(Path(path).read_bytes())
        ours, newer = document["format"] == FORMAT, document["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{damaged}. Restore it from a copy, or save the model again.") from None
    if ours and newer:
        raise ValueError(
            f"{path} has format version {document['version']}, which is newer than the version {VERSION} that this "
            "lbp-cvx reads. Upgrade lbp-cvx."
        )
    if not ours or document["version"] < 1 or document.get("sha256") != _checksum(document.get("content")):
        raise ValueError(f"{damaged}: its checksum does not match. Restore it from a copy, or save the model again.")
    try:
        content = document["content"]
        estimator = classes[content["estimator"]](**{key: decode(v) for key, v in content["parameters"].items()})
        results = {
            key: decode(value) for key, value in content["results"].items() if key.endswith("_") and key[0] != "_"
        }
        install(estimator, _decode_model(content["model"], content["facts"]), results)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{damaged}: {error!r}.") from None
    return estimator
