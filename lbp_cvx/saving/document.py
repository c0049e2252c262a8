"""The saved form of a model: one JSON document. docs/saving.md describes it."""

import dataclasses
import hashlib
import json
import os
import stat
import uuid
import zlib
from collections.abc import Mapping
from copy import copy
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lbp_cvx.saving.causes import install_causes
from lbp_cvx.saving.consistency import require_consistent
from lbp_cvx.saving.functions import decode_model, encode_model
from lbp_cvx.saving.stored import NotSaved, fitted_attributes, install, stored_model
from lbp_cvx.saving.values import decode, encode

FORMAT = "lbp-cvx model"
VERSION = 4


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _require_replaceable(path: Path) -> None:
    """Refuse a target that is not a plain writable file, since a rename would replace anything."""
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        error = IsADirectoryError if stat.S_ISDIR(mode) else OSError
        raise error(f"{path} is a folder, a pipe or a device. Give the path of a plain file.")
    if not (mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) and os.access(path, os.W_OK)):
        raise PermissionError(f"{path} is read-only. Make it writable, or save to another path.")


def _encode_fit(estimator: Any) -> dict[str, Any]:
    model = stored_model(estimator)
    if model.own_family is not None:
        raise ValueError(
            "This model predicts through your own loss or its mean, and a saved model holds no code. Use pickle."
        )
    return {
        "facts": {key: value for key, value in vars(model.metadata).items() if key != "named"},
        "results": {key: encode(value) for key, value in fitted_attributes(estimator).items()},
        "model": encode_model(model),
    }


def _decode_fit(estimator: Any, saved: dict[str, Any], file_size: int) -> Any:
    """The estimator, with a saved fit's results in it."""
    results = {key: decode(value) for key, value in saved["results"].items() if key.endswith("_") and key[0] != "_"}
    model = decode_model(saved["model"], saved["facts"], file_size)
    install(estimator, model, results)
    require_consistent(estimator, model)
    return estimator


def save(estimator: Any, cls: Any, path: str | PathLike[str]) -> None:
    """Write beside the target, then rename, so that a failure leaves any earlier file whole."""
    causes = getattr(estimator, "causes_", None)
    fit = {"causes": list(map(_encode_fit, causes.values()))} if causes else _encode_fit(estimator)
    parameters = {field.name: getattr(estimator, field.name) for field in dataclasses.fields(cls)}
    if np.ndim(parameters.get("kinship", False)):  # it is of the training rows, and far larger than the model
        parameters["kinship"] = NotSaved("a matrix")
    content = {
        "estimator": cls.__name__,
        "parameters": {name: encode(value) for name, value in parameters.items()},
        **fit,
    }
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "content": content}
    if Path(path).exists():
        _require_replaceable(Path(path))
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
    text = Path(path).read_bytes()
    try:
        document = json.loads(text)
        ours = document["format"] == FORMAT
        newer = document["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{damaged}. Restore it from a copy, or save the model again.") from None
    if ours and newer:
        raise ValueError(
            f"{path} has format version {document['version']}, which is newer than the version {VERSION} that this "
            "lbp-cvx reads. Upgrade lbp-cvx."
        )
    if (
        not ours
        or document["version"] not in range(1, VERSION + 1)
        or document.get("sha256") != _checksum(document.get("content"))
    ):
        raise ValueError(f"{damaged}: its checksum does not match. Restore it from a copy, or save the model again.")
    try:
        content = document["content"]
        parameters = {"sampling_weights": False} | content["parameters"]  # format 1 took weights as repeats
        estimator = classes[content["estimator"]](**{key: decode(value) for key, value in parameters.items()})
        if "causes" in content:
            install_causes(estimator, [_decode_fit(copy(estimator), fit, len(text)) for fit in content["causes"]])
        else:
            _decode_fit(estimator, content, len(text))
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError, zlib.error) as error:
        raise ValueError(f"{damaged}: {error!r}. Restore it from a copy, or save the model again.") from None
    return estimator
