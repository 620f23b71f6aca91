"""Studies as plain data, for saved files and checkpoints.

Formats 1 and 2 hold a matrix with a row for each replication: its estimates, standard errors,
log-likelihood and status. Format 3 holds the fields of `Questions.record` by name.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from masked_reliability.io.documents import plain
from masked_reliability.io.saved_model import describe, rebuild
from masked_reliability.models.model import Model
from masked_reliability.quantities.records import Quantity
from masked_reliability.solvers.methods import method_name
from masked_reliability.studies.questions import Questions
from masked_reliability.studies.setup import Setup

Settings = dict[str, Any]


def settings_of(setup: Setup) -> Settings:
    """Return, as plain data, the options on which a simulation study's replications depend.

    An option that is not in use is None, which is also what a file older than the option says.
    """
    design, fitted, procedure = setup.design, setup.analysis.model, setup.procedure
    constraints, questions = setup.constraints, setup.analysis.questions
    criterion = procedure.criterion
    settings: Settings = plain(
        {
            "model": describe(setup.truth, design.theta),
            "fit_model": describe(fitted, design.theta if fitted == setup.truth else None),
            "theta": design.theta,
            "n": setup.n,
            "seed": setup.key,
            **design.settings(),
            "init": constraints.init,
            "fixed or bounds": (constraints.lower, constraints.upper),
            "estimator": procedure.estimator,
            "method": method_name(procedure.method),
            "starts": procedure.starts,
            "prior": criterion.penalty and str(criterion.penalty),
            "draws": criterion.draws or None,
            "quantities": _described(questions) or None,
            "intervals": questions.computed or None,
            "level": questions.level if questions.computed else None,
            "side": questions.side if questions.computed else None,
            "resamples": questions.resamples,
        }
    )
    return settings


def _described(questions: Questions) -> list[tuple[str, dict[str, Any] | None]]:
    """Return each estimated quantity's label and definition; None for a user's function."""
    return [
        (label, target.as_plain_data() if isinstance(target, Quantity) else None)
        for label, target in questions.quantities.items()
    ]


def without_functions(questions: Questions) -> Questions:
    """Return ``questions`` with None for each quantity that is a user's function, so it pickles."""
    named = {k: q if isinstance(q, Quantity) else None for k, q in questions.quantities.items()}
    return replace(questions, quantities=named)


def study_content(
    true: np.ndarray,
    true_quantities: np.ndarray,
    results: np.ndarray,
    questions: Questions,
    settings: Settings,
) -> dict[str, Any]:
    """Return the content of a saved study, given the fields of `Study` that follow its model."""
    return {
        "design": settings,
        "questions": vars(questions) | {"quantities": _described(questions)},
        "true": true,
        "true_quantities": true_quantities,
        "results": {name: results[name] for name in results.dtype.names or ()},
    }


def study_fields(
    content: dict[str, Any],
) -> tuple[Model, np.ndarray, np.ndarray, np.ndarray, Questions, Settings]:
    """Return the fields of the `Study` that was saved, in any format."""
    settings, true = content["design"], np.array(content["true"], float)
    if "rows" in content:
        questions = Questions({})
        results = np.array(content["rows"], float).view(questions.record(len(true)))[:, 0]
    else:
        saved = content["questions"]
        questions = replace(
            Questions(**saved),
            quantities={k: q and Quantity.from_plain_data(q) for k, q in saved["quantities"]},
            intervals=tuple(saved["intervals"]),
            computed=tuple(saved["computed"]),
        )
        results = np.zeros(len(content["results"]["status"]), questions.record(len(true)))
        for name, values in content["results"].items():
            results[name] = np.array(values, float).reshape(results[name].shape)
    true_quantities = np.array(content.get("true_quantities", []), float)
    return rebuild(settings["fit_model"]), true, true_quantities, results, questions, settings


def design_in_words(settings: Settings) -> str:
    """Describe in one line how a study's samples were drawn and fitted."""
    words = [f"n = {settings['n']}"]
    if settings.get("generate"):
        words.append("from generate=")
    elif settings["masking"] is None:
        words += [settings["observe"], f"masking by the law {settings['model']['masking']['law']}"]
    else:
        matrix = np.array(settings["masking"])
        chances = [f"{p:g}" for p in np.unique(matrix[~np.eye(len(matrix), dtype=bool)])]
        words.append(settings["observe"])
        words += [f"masking {p}" for p in (["by matrix"] if len(chances) > 1 else chances)]
    words += [
        f"{name} {float(settings[name]):g}"
        for name in ("diagnose", "autopsy", "inspect")
        if settings.get(name) is not None
    ]
    if settings["estimator"] != "mle":
        words.append(f"estimator {settings['estimator']}")
    if settings.get("prior"):
        words.append(f"prior: {settings['prior']}")
    return ", ".join(words)
