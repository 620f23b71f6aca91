"""The file from which an interrupted Monte Carlo study resumes.

Each line is a checksummed JSON document: first the study's settings, then the results of each job
(a range of replications). A line cut short by a crash fails its checksum, and its replications run
again.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax import Array

from masked_reliability.data.rows import DataError
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.verdicts import CONVERGED
from masked_reliability.io.documents import decode, encode, write_document
from masked_reliability.io.saved_model import describes, is_barely_probed
from masked_reliability.io.saved_study import settings_of
from masked_reliability.likelihood.loglik import in_blocks, loglik
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.compiler import Program, on_host
from masked_reliability.studies.setup import Setup

_PROBES = 8  # The values of theta at which a user's function is recorded.
_REPLAYED = 50  # The replications whose log-likelihoods are checked against an old file's.


class Checkpoint:
    """A study's checkpoint file, to which results are appended. `begin` creates it.

    If ``path`` exists and was written with other settings than ``setup``, raise `ValueError`.
    """

    def __init__(self, path: str | os.PathLike[str], setup: Setup) -> None:
        if not isinstance(setup.procedure.method, str):
            raise ValueError(
                "A checkpoint cannot identify a solver or optimiser object. Use a named method."
            )
        self.path = Path(path, "study.checkpoint") if Path(path).is_dir() else Path(path)
        self._setup, self._settings = setup, settings_of(setup)
        self._functions = _function_values(setup)
        if self._exists() and (changed := self._changes()):
            raise ValueError(
                f"{self.path} is the checkpoint of a different design: {', '.join(changed)} "
                "changed. Restore the settings, or give checkpoint= a new path."
            )

    def _exists(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _changes(self) -> list[str]:
        """Name the settings that differ from those in the file."""
        with self.path.open("rb") as file:
            kind, content = decode(file.readline(), self.path)
        if kind != "checkpoint" or "design" not in content:
            raise DataError(f"{self.path} is not a checkpoint. Give checkpoint= a new path.")
        saved, functions = content["design"], content.get("functions", {})
        models = {"model": self._setup.truth, "fit_model": self._setup.analysis.model}
        changed = [
            key
            for key, value in self._settings.items()
            if not (
                describes(saved[key], models[key]) if key in models else saved.get(key) == value
            )
        ]
        for name in sorted(functions.keys() | self._functions.keys()):
            then, now = (np.array(f.get(name, []), float) for f in (functions, self._functions))
            if then.shape != np.shape(now) or not np.allclose(now, then, 1e-9, 0, equal_nan=True):
                changed.append(name)
        if not changed and any(is_barely_probed(saved[key]) for key in models):
            return [] if self._replays() else ["a custom family"]
        return list(dict.fromkeys(changed))

    def _replays(self) -> bool:
        """Say whether saved fits keep their log-likelihoods when their samples are simulated again.

        This detects a changed custom family, of which a file in format 1 records too few values.
        """
        setup, analysis = self._setup, self._setup.analysis
        system, inputs = setup.procedure.system, (setup.key, setup.design)

        @jax.jit
        def again(index: Array, theta: Array) -> Array:
            sample = analysis.replications.sampler(inputs, index)
            return loglik(system, theta, in_blocks(system, sample))

        chosen = [
            (index, result)
            for job, rows in self.finished()
            for index, result in zip(job, rows.view(analysis.record)[:, 0], strict=True)
            if result["status"] == CONVERGED
        ][:_REPLAYED]
        with on_host():
            values = [again(index, result["theta"]) for index, result in chosen]
        return bool(np.allclose(values, [result["loglik"] for _, result in chosen], 1e-6, 1e-5))

    def begin(self) -> None:
        """Create the file, unless it exists."""
        if not self._exists():
            header = {"design": self._settings, "functions": self._functions}
            write_document(self.path, "checkpoint", header)

    def finished(self) -> Iterator[tuple[range, np.ndarray]]:
        """Yield each saved job's range of replications, and their results, with a row for each."""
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
        """Append the results of a range of replications, after a newline that ends any cut line."""
        with self.path.open("ab") as file:
            file.write(b"\n" + encode("checkpoint", {"start": job.start, "rows": rows}))
            file.flush()
            os.fsync(file.fileno())


def _function_values(setup: Setup) -> dict[str, np.ndarray]:
    """Return the values of a study's criterion, prior and functions of theta, at fixed points.

    A function cannot be saved, and its source text would miss a change in a value that it reads.
    So a checkpoint knows it by what it returns for the study's first sample, at the true theta
    and at other values in that sample's unit of time.
    """
    analysis, criterion, system = setup.analysis, setup.procedure.criterion, setup.procedure.system
    targets = zip(analysis.questions.quantities.items(), analysis.estimands[1:], strict=True)
    derived = {label: each for (label, target), each in targets if not isinstance(target, Quantity)}
    if criterion.is_sum and not derived:
        return {}
    with on_host():
        draw = Program(analysis.replications.sampler.records, optimise=False)
        data = draw((setup.key, setup.design), np.int64(0))
        times = np.asarray(data.t)
        unit = np.median(times[times > 0]) if (times > 0).any() else 1.0
        centre = np.array([np.mean(data.covariates[name]) for name in system.covariates])
        free = 0.5 * np.sin(np.arange(_PROBES * system.size)).reshape(_PROBES, -1)
        standard = np.asarray(system.constrain(free))
        points = rescaled(system, standard, np.full(_PROBES, np.log(unit)), centre)
        points = np.vstack([points, np.where(np.isnan(setup.true), points[0], setup.true)])
        values = {f"the quantity {label}": each.at(points) for label, each in derived.items()}
        for name, function, arguments in (
            ("estimator", criterion.function, (data,)),
            ("prior", criterion.penalty, ()),
        ):
            if function is not None:
                program = Program(function, optimise=False)
                values[name] = np.array([program(theta, *arguments) for theta in points])
    return values
