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
import pandas as pd

from lbp_cvx.dictionaries.axes import Axis
from lbp_cvx.dictionaries.kernels import BUILT_IN
from lbp_cvx.dictionaries.pieces import KERNEL_SHAPES, Dictionary, Factor, Piece
from lbp_cvx.dictionaries.table import Column
from lbp_cvx.estimators.fitted import Fitted
from lbp_cvx.problems.penalties import elastic_net, group, l1, sparse_group

FORMAT, VERSION = "lbp-cvx model", 2

_KERNEL_NAMES = {cls: name for name, cls in BUILT_IN.items()}
_PENALTIES = {penalty.__name__: penalty for penalty in (elastic_net, group, l1, sparse_group)}


@dataclasses.dataclass(frozen=True)
class NotSaved:
    """Stands in a loaded model for a parameter that was not plain data, such as a penalty function."""

    name: str


def require_restored(parameters: Mapping[str, Any]) -> None:
    """Refuse to fit with a parameter that was left out of a saved model."""
    for parameter, value in parameters.items():
        if isinstance(value, NotSaved):
            raise ValueError(
                f"{parameter} held {value.name}, which is code or an object that a saved model does not hold. "
                "Set it again with set_params."
            )
        if isinstance(value, dict | list | tuple):
            for item in [*value, *value.values()] if isinstance(value, dict) else value:
                require_restored({parameter: item})


def _encode(value: Any) -> Any:
    """A value as JSON. Whatever JSON lacks becomes an object with one key, which names its type."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, pd.DataFrame):
        columns = [[_encode(name), _encode(column.to_numpy())] for name, column in value.items()]
        return {"frame": {"index": _encode_index(value.index), "columns": columns}}
    if isinstance(value, pd.Series):
        return {
            "series": {
                "index": _encode_index(value.index),
                "name": _encode(value.name),
                "values": _encode(value.to_numpy()),
            }
        }
    if isinstance(value, np.ndarray):
        return {"array": {"dtype": value.dtype.str, "shape": value.shape, "values": _encode(value.ravel().tolist())}}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | set | range | pd.Index):
        items = [_encode(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if type(value) in _KERNEL_NAMES:
        return {"kernel": {"name": _KERNEL_NAMES[type(value)], "options": _encode(vars(value))}}
    if any(value is penalty for penalty in _PENALTIES.values()):
        return {"penalty": value.__name__}
    name = value.name if isinstance(value, NotSaved) else getattr(value, "__name__", type(value).__name__)
    return {"not saved": name}


def _encode_index(index: pd.Index) -> Any:
    return {"name": index.name, "labels": None if isinstance(index, pd.RangeIndex) else _encode(index)}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    match tag:
        case "float":
            return float(body)
        case "frame":
            columns = {_decode(name): _decode(column) for name, column in body["columns"]}
            return pd.DataFrame(columns, _decode_index(body["index"]))
        case "series":
            return pd.Series(_decode(body["values"]), _decode_index(body["index"]), name=_decode(body["name"]))
        case "array":
            return np.array(_decode(body["values"]), dtype=body["dtype"]).reshape(body["shape"])
        case "dict":
            return {_decode(key): _decode(item) for key, item in body}
        case "tuple":
            return tuple(_decode(body))
        case "kernel":
            return BUILT_IN[body["name"]](**_decode(body["options"]))
        case "penalty":
            return _PENALTIES[body]
        case "not saved":
            return NotSaved(body)
    raise KeyError(tag)


def _decode_index(body: dict[str, Any]) -> pd.Index | None:
    return None if body["labels"] is None else pd.Index(_decode(body["labels"]), name=body["name"])


def _encode_model(model: Fitted) -> dict[str, Any]:
    function = model.function
    factors = [factor for piece in function.pieces for factor in piece.factors]
    scaled = {f.variable for f in factors if f.shape in ("straight", "linear", "line", *KERNEL_SHAPES)}
    kernels = {f.variable: function.kernels[f.variable] for f in factors if f.shape in KERNEL_SHAPES}
    for j, kernel in kernels.items():
        if type(kernel) not in _KERNEL_NAMES:
            raise ValueError(
                f"The kernel of {model.columns[j].name!r} is your own function, and a saved model holds no code. "
                "Use pickle, or a kernel from lbp_cvx.kernels."
            )
    used = {factor.variable for factor in factors}
    columns = [
        {
            "name": axis.column.name,
            "levels": _encode(None if axis.column.levels is None else list(axis.column.levels)),
            "kind": axis.kind,
            "knots": axis.knots.tolist() if j in scaled else [],
            "heights": axis.heights.tolist() if j in scaled or (j in used and axis.column.levels) else [],
            "bend": axis.bend if j in scaled else None,
            "line": axis.line if j in scaled else None,
            "kernel": _encode(kernels.get(j)),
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
        "named": model.named,
        "columns": columns,
        "terms": list(model.terms.items()),
        "pieces": pieces,
        "centres": model.centres.tolist(),
        "intercept": model.intercept,
    }


def _decode_model(body: dict[str, Any]) -> Fitted:
    axes = tuple(
        Axis(
            Column(c["name"], None if c["levels"] is None else tuple(_decode(c["levels"]))),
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
            np.array(p["coef"])[:, None],
        )
        for p in body["pieces"]
    )
    kernels = {j: _decode(c["kernel"]) for j, c in enumerate(body["columns"]) if c["kernel"]}
    function = Dictionary(axes, pieces, kernels)
    return Fitted(function, np.array(body["centres"]), body["intercept"], dict(body["terms"]), body["named"])


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def save(estimator: Any, cls: Any, path: str | PathLike[str]) -> None:
    """Write beside the target, then rename, so that a failure leaves any earlier file whole."""
    state = vars(estimator)
    content = {
        "estimator": cls.__name__,
        "parameters": {field.name: _encode(getattr(estimator, field.name)) for field in dataclasses.fields(cls)},
        "facts": state["_facts"],
        "results": {key: _encode(value) for key, value in state.items() if key.endswith("_") and key[0] != "_"},
        "model": _encode_model(state["_model"]),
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
        estimator = classes[content["estimator"]](**{key: _decode(v) for key, v in content["parameters"].items()})
        results = {
            key: _decode(value) for key, value in content["results"].items() if key.endswith("_") and key[0] != "_"
        }
        vars(estimator).update(results, _facts=dict(content["facts"]), _model=_decode_model(content["model"]))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{damaged}: {error!r}.") from None
    return estimator
