"""Opening saved fits and studies."""

import os

from masked_reliability.data.rows import DataError
from masked_reliability.inference.result import Fit
from masked_reliability.io.documents import read_document
from masked_reliability.io.saved_fit import fit_fields
from masked_reliability.io.saved_study import study_fields
from masked_reliability.studies.study import Study


def load(path: str | os.PathLike[str]) -> Fit | Study:
    """Open a file written by ``fit.save`` or ``study.save``.

    The file is JSON and runs no code, so a custom family must first be passed to
    `register_family`. A damaged file, or one from a newer release, raises `DataError`.
    """
    kind, content = read_document(path)
    if kind == "checkpoint":
        raise DataError(f"{path} is a checkpoint. Pass it to mr.monte_carlo as checkpoint=.")
    return Fit(*fit_fields(content)) if kind == "fit" else Study(*study_fields(content))
