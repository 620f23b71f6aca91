"""The JSON envelope of every saved file: a format, a version, a checksum and the content."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.atomic import write_atomically

VERSIONS = {"fit": 3, "study": 3, "checkpoint": 3}
_PREFIX = "masked_reliability."


def plain(value: object) -> Any:
    """Return nested arrays as strict JSON, in which NaN and infinity are strings."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    array = np.asarray(value)
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def encode(kind: str, content: object) -> bytes:
    """Return ``content`` as one line of JSON, with its format, version and checksum."""
    content = plain(content)
    envelope = {"format": _PREFIX + kind, "version": VERSIONS[kind], "sha256": _checksum(content)}
    return json.dumps(envelope | {"content": content}, allow_nan=False).encode() + b"\n"


def decode(raw: bytes, source: object) -> tuple[str, Any]:
    """Return a document's kind and content, or raise `DataError`."""
    try:
        envelope = json.loads(raw)
        kind, version = envelope["format"].removeprefix(_PREFIX), envelope["version"]
        newer = version > VERSIONS[kind]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{source} is damaged, or was not saved by masked_reliability. Restore it from a "
            "copy, or run the fit or study again."
        ) from error
    if newer:
        raise DataError(
            f"{source} has format version {version}, newer than the version {VERSIONS[kind]} "
            "that this release reads. Upgrade masked-reliability."
        )
    if envelope.get("sha256") != _checksum(envelope.get("content")) or version < 1:
        raise DataError(
            f"{source} is damaged or was edited: its checksum does not match. Restore it from a "
            "copy, or run the fit or study again."
        )
    return kind, envelope["content"]


def write_document(path: str | os.PathLike[str], kind: str, content: object) -> None:
    """Write a document, so that a reader finds the old file or the new, never part of one."""
    write_atomically(path, encode(kind, content))


def read_document(path: str | os.PathLike[str]) -> tuple[str, Any]:
    """Read a document's kind and content."""
    raw = Path(path).read_bytes()
    first = raw.partition(b"\n")[0]  # A checkpoint has a document on each line.
    return decode(first if f'"{_PREFIX}checkpoint"'.encode() in first[:200] else raw, path)
