"""An append-only record of a study's finished jobs.

Each line is a checksummed document: first the design, then one for each job. A line torn by a
kill fails its checksum, and its replications simply run again.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.documents import decode, encode, plain, write_document
from masked_reliability.io.saved_model import describes, is_barely_probed
from masked_reliability.models.model import Model


class Checkpoint:
    """The file at ``path``, created if need be, which must belong to this design.

    ``models`` are those that the design describes, by their keys in it.
    """

    def __init__(
        self, path: str | os.PathLike[str], design: dict[str, Any], models: dict[str, Model]
    ) -> None:
        self.path = Path(path)
        if self.path.is_dir():
            self.path /= "study.checkpoint"
        if not self.path.exists() or not self.path.stat().st_size:
            write_document(self.path, "checkpoint", {"design": design})
        with self.path.open("rb") as file:
            kind, content = decode(file.readline(), self.path)
        if kind != "checkpoint" or "design" not in content:
            raise DataError(f"{self.path} is not a checkpoint. Give checkpoint= a new path.")
        saved = content["design"]
        if changed := [
            key
            for key, value in plain(design).items()
            if not (
                describes(saved[key], models[key]) if key in models else saved.get(key) == value
            )
        ]:
            raise self.mismatch(changed)
        self.needs_replay = any(is_barely_probed(saved[key]) for key in models)

    def mismatch(self, changed: list[str]) -> ValueError:
        """Word the error for settings that are not the file's."""
        return ValueError(
            f"{self.path} is the checkpoint of a different design: {', '.join(changed)} "
            "changed. Restore the settings, or give checkpoint= a new path."
        )

    def finished(self) -> Iterator[tuple[range, np.ndarray]]:
        """Yield the jobs that were recorded whole."""
        with self.path.open("rb") as file:
            file.readline()
            for line in file:
                try:
                    content = decode(line, self.path)[1]
                except DataError:
                    continue
                rows = np.array(content["rows"], float)
                yield range(content["start"], content["start"] + len(rows)), rows

    def record(self, job: range, rows: np.ndarray) -> None:
        """Append a job. The leading newline closes any line that was torn."""
        with self.path.open("ab") as file:
            file.write(b"\n" + encode("checkpoint", {"start": job.start, "rows": rows}))
            file.flush()
            os.fsync(file.fileno())
