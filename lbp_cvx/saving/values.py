"""Parameters and results as JSON. Whatever JSON lacks becomes an object with one key, which names its type."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.problems.penalties import block_norms, elastic_net, group, hierarchy, l1, sparse_group
from lbp_cvx.saving.stored import NotSaved
from lbp_cvx.terms.kernels import BUILT_IN
from lbp_solvers.arrays import Array

MOST_GROWTH = 32
"""How many times larger than its text an array may be. The sparsest covariance, of four endpoints, reaches about 22."""
KERNEL_NAMES = {cls: name for name, cls in BUILT_IN.items()}
_PENALTIES = {penalty.__name__: penalty for penalty in (block_norms, elastic_net, group, hierarchy, l1, sparse_group)}


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | set | range | pd.Index):
        return list(map(encode, value))
    for tag, (cls, write) in _WRITERS.items():
        if isinstance(value, cls):
            return {tag: write(value)}
    if type(value) in KERNEL_NAMES:
        return {"kernel": {"name": KERNEL_NAMES[type(value)], "options": encode(vars(value))}}
    if any(value is penalty for penalty in _PENALTIES.values()):
        return {"penalty": value.__name__}
    return {"not saved": getattr(value, "__name__", type(value).__name__)}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(decode, value))
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    return _READERS[tag](body)


def _encode_index(index: pd.Index) -> Any:
    name = list(index.names) if index.nlevels > 1 else index.name
    return {"name": name, "labels": None if isinstance(index, pd.RangeIndex) else encode(index)}


def _decode_index(body: dict[str, Any]) -> pd.Index | None:
    if isinstance(body["name"], list):
        return pd.MultiIndex.from_tuples(decode(body["labels"]), names=body["name"])
    return None if body["labels"] is None else pd.Index(decode(body["labels"]), name=body["name"])


def _decode_array(body: dict[str, Any]) -> Array:
    """The saved array, which may take memory only in proportion to its text, whatever type it claims."""
    dtype = np.dtype(body["dtype"])
    values = decode(body["values"])
    if dtype.kind == "U":  # every entry would be padded to the longest
        lengths = [1 + str.__len__(value) for value in values]
        dtype = np.dtype(str if len(lengths) * max(lengths, default=0) <= MOST_GROWTH * sum(lengths) else object)
    elif dtype.itemsize > np.dtype(np.longdouble).itemsize:
        raise ValueError(f"an array has the type {dtype}")
    return np.array(values, dtype=dtype).reshape(body["shape"])


def _decode_frame(body: dict[str, Any]) -> pd.DataFrame:
    columns = {decode(name): _decode_array(column["array"]) for name, column in body["columns"]}
    return pd.DataFrame(columns, _decode_index(body["index"]))


_WRITERS: dict[str, tuple[type, Callable[[Any], Any]]] = {
    "frame": (
        pd.DataFrame,
        lambda v: {
            "index": _encode_index(v.index),
            "columns": [[encode(name), encode(column.to_numpy())] for name, column in v.items()],
        },
    ),
    "series": (
        pd.Series,
        lambda v: {"index": _encode_index(v.index), "name": encode(v.name), "values": encode(v.to_numpy())},
    ),
    "array": (np.ndarray, lambda v: {"dtype": v.dtype.str, "shape": v.shape, "values": encode(v.ravel().tolist())}),
    "dict": (Mapping, lambda v: [[encode(key), encode(item)] for key, item in v.items()]),
    "tuple": (tuple, lambda v: list(map(encode, v))),
    "not saved": (NotSaved, lambda v: v.name),
}
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "frame": _decode_frame,
    "series": lambda b: pd.Series(decode(b["values"]), _decode_index(b["index"]), name=decode(b["name"])),
    "array": _decode_array,
    "dict": lambda b: {decode(key): decode(item) for key, item in b},
    "tuple": lambda b: tuple(decode(b)),
    "kernel": lambda b: BUILT_IN[b["name"]](**decode(b["options"])),
    "penalty": _PENALTIES.__getitem__,
    "not saved": NotSaved,
}
