"""The answers of the ``fit`` command, as tables, text, JSON, files and plots.

Throughout, ``asked`` holds the options that say what to report, such as ``b_life`` and ``level``.
"""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.cli.console import as_flags, say
from masked_reliability.cli.options import Options
from masked_reliability.cli.settings import read_call
from masked_reliability.data.records import Data
from masked_reliability.inference.goodness_of_fit import STATISTICS
from masked_reliability.inference.intervals.methods import METHODS
from masked_reliability.inference.intervals.profile.limits import only_lower_limits
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.predictions import MEASURES
from masked_reliability.inference.result import Fit, fits_of, heading_of
from masked_reliability.io.atomic import write_atomically
from masked_reliability.io.tables.captions import stated, time_unit
from masked_reliability.io.tables.files.writer import workbook, write_table
from masked_reliability.models.binding import covariate_values
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.terms import plain_columns
from masked_reliability.reports import text_report, text_table
from masked_reliability.wording import listed, method_in_words, unknown

if TYPE_CHECKING:
    from masked_reliability.plots.sheets import Draw

_ENDS = ["lower", "upper"]
# The JSON has all these tables, and those that were not asked for are empty.
_KEYS = (
    *("b_lives", "reliability", "mean_life", "restricted_mean_life", "incidence", "importance"),
    *("outlives", "forecast", "goodness_of_fit"),
)
_SIMULATING = ("reps", "seed", "observe")  # The options of the bootstraps and of the tests of fit.


class Table(NamedTuple):
    """A titled table of results. Any confidence limits are in ``lower`` and ``upper``."""

    title: str
    rows: pd.DataFrame
    methods: tuple[str, ...] = ()  # the interval method of each row

    @classmethod
    def of(cls, title: str, parts: list[pd.DataFrame]) -> "Table":
        """Stack DataFrames of estimates and limits, whose ``attrs`` name their interval methods."""
        methods = tuple(part.attrs["method"] for part in parts for _ in part.index)
        return cls(title, pd.concat(parts, ignore_index=True), methods)


def checked_questions(model: Model, data: Data, asked: Options) -> Options:
    """Check the questions before the model is fitted, and parse their scheme and covariates."""
    if "observe" in asked:
        asked = asked | {"observe": read_call("scheme", asked["observe"])}
    critical_value(asked["level"], asked["side"])
    if not all(0 < percent < 100 for percent in asked.get("b_life", ())):
        raise ValueError("b_life= takes percentages between 0 and 100: the B10 life is 10.")
    for name in ("reliability", "incidence", "given", "importance", "forecast", "ages"):
        if not np.all(np.greater_equal(asked.get(name, 0), 0)):
            raise ValueError(f"{name}= takes times of 0 or more, in the unit of the file.")
    for statistic in set(asked.get("goodness_of_fit", ())) - set(STATISTICS):
        raise ValueError(unknown("test of fit", statistic, STATISTICS))
    if "goodness_of_fit" not in asked:
        for name in asked.keys() & set(_SIMULATING) - _limits(asked).keys():
            raise ValueError(
                f"{name}= has no effect here. It is for goodness_of_fit=, or for a "
                f"{'parametric ' * (name == 'observe')}bootstrap as interval=."
            )
    if "until" in asked and not asked["until"] > asked.get("given", 0):
        raise ValueError("until= is a whole age, so it must be later than 0 and than given=.")
    lives = any(map(asked.get, ("b_life", "reliability", "mean_life", "until", "incidence")))
    if "given" in asked and not lives:
        raise ValueError("given= needs b_life=, reliability=, mean_life= or incidence= too.")
    if asked.keys() & {"ages", "counts"} and "forecast" not in asked:
        raise ValueError("ages= and counts= describe the units of a forecast. Add forecast=.")
    if not (lives or asked.keys() & {"importance", "outlives", "ages", "at"}):
        return asked | {"at": None}
    system, at = system_of(model), asked.get("at", {})
    if set(at) != set(needed := plain_columns(system, [*at, *data.covariates])):
        raise ValueError(f"at= needs a value for each of the model's covariates: {list(needed)}.")
    try:
        at = {k: text if dict(system.levels).get(k) else float(text) for k, text in at.items()}
    except ValueError as error:
        raise ValueError(f"at= needs a number for each numeric covariate ({error}).") from error
    try:
        covariate_values(system, at)
    except ValueError as error:  # The flag --covariates names the columns, not their values.
        raise ValueError(str(error).replace("covariates=", "at=")) from error
    return asked | {"at": at or None}


def _limits(asked: Options) -> Options:
    """Return the keywords that choose the confidence limits: level, side, method, its options."""
    method = asked.get("interval")
    names = ("level", "side", *(METHODS[method].options if method else ()))
    return {"method": method} | {name: asked[name] for name in names if name in asked}


def _fleet(asked: Options) -> Options:
    """Return the keywords that describe the units of a forecast; by default, the file's own."""
    ages = asked.get("ages")
    return {"ages": ages, "counts": asked.get("counts"), "covariates": ages and asked["at"]}


def _tables(fit: Fit, asked: Options) -> dict[str, Table]:
    """Return the table of parameters, and one for each result asked for, by their JSON keys."""
    limits, covariates, given = _limits(asked), asked["at"], asked.get("given")
    unit = f" ({name})" if (name := time_unit(fit.data)) else ""
    at = f", at {stated(covariates)}" if covariates else ""
    about = at + (f", given survival to {given:g}" if given is not None else "")
    parameters = fit.summary(**limits).reset_index(names="parameter")
    tables = {"parameters": Table.of("Parameters", [parameters])}

    def for_each(title: str, answer: Callable[..., pd.DataFrame], **labels: object) -> Table:
        """Tabulate ``answer`` for the system and each component, with ``labels`` as columns."""
        parts = []
        for j in (None, *range(fit.model.m if fit.model.m > 1 else 0)):
            rows = answer(j, given=given, covariates=covariates, **limits)
            front = {"of": "system" if j is None else fit.components[j], **labels}
            parts.append(rows.reset_index(drop=True).assign(**front)[[*front, *rows]])
        return Table.of(f"{title}{unit}{about}", parts)

    if percents := asked.get("b_life"):
        lives = partial(fit.quantile, np.divide(percents, 100))
        tables["b_lives"] = for_each("B-lives", lives, life=[f"B{p:g}" for p in percents])
    if t := asked.get("reliability"):
        tables["reliability"] = for_each("Reliability at time t", partial(fit.survival, t), t=t)
    if asked["mean_life"]:
        tables["mean_life"] = for_each("Mean life", fit.mean)
    if t := asked.get("until"):
        title = "Mean life restricted to the age t"
        tables["restricted_mean_life"] = for_each(title, partial(fit.mean, until=t), t=t)
    if t := asked.get("incidence"):
        title = "Chance of failing by each cause by time t"
        tables["incidence"] = for_each(title, partial(fit.incidence, t), t=t)
    if t := asked.get("importance"):
        both = fit.importance(t, covariates=covariates, **limits)
        parts = {m: both.filter(like=m).set_axis(["estimate", *_ENDS], axis=1) for m in MEASURES}
        title, rows = f"Importance at time t{unit}{at}", pd.concat(parts, names=["measure"])
        tables["importance"] = _by_component(title, rows, both.attrs["method"])
    if pair := asked.get("outlives"):
        rows = fit.outlives(*pair, covariates=covariates, **limits)
        rows.insert(0, "of", pair[0])
        tables["outlives"] = Table.of(f"Chance of outliving {pair[1]}{at}", [rows])
    if horizons := asked.get("forecast"):
        counts = fit.forecast(horizons, **_fleet(asked), **limits)
        rows = counts if fit.model.m > 1 else counts[1::2]  # A lone component is the system.
        units = f"the given units{at}" if "ages" in asked else "the units still running"
        title = f"Failures within the horizon{unit}, among {units}"
        tables["forecast"] = _by_component(title, rows, counts.attrs["method"])
    if names := asked.get("goodness_of_fit"):
        options = {name: asked[name] for name in _SIMULATING if name in asked}
        tests = [{"test": name, **fit.goodness_of_fit(name, **options)._asdict()} for name in names]
        title = "Goodness of fit of the system's law, by the parametric bootstrap"
        tables["goodness_of_fit"] = Table(title, pd.DataFrame(tests))
    return tables


def _by_component(title: str, rows: pd.DataFrame, method: str) -> Table:
    """Return a table of results by one interval method, from a frame indexed by component."""
    front = rows.index.to_frame(index=False, allow_duplicates=True).iloc[:, ::-1]
    table = front.rename(columns={"component": "of"}).join(rows.reset_index(drop=True))
    return Table(title, table, (method,) * len(table))


class Answers:
    """The results of the ``fit`` command: the fit, its message, and the tables asked for."""

    def __init__(self, fit: Fit, asked: Options) -> None:
        self.fit, self.asked, self.message = fit, asked, as_flags(fit.message)
        self.tables = _tables(fit, asked)
        self._level_and_side = {"level": asked["level"], "side": asked["side"]}

    def shown(self, table: Table) -> pd.DataFrame:
        """Return a table for display, with only the limits asked for, headed by their level."""
        unwanted = [end for end in _ENDS if self.asked["side"] not in ("both", end)]
        rows = table.rows.drop(columns=unwanted, errors="ignore")
        if "expected" in rows:  # Limits on a count keep all their digits.
            rows = rows.astype({end: "Int64" for end in _ENDS if end in rows})
        return rows.rename(columns={end: f"{100 * self.asked['level']:g}% {end}" for end in _ENDS})

    def limits(self) -> str:
        """Return a note that states the level, sides and methods of the confidence limits."""
        level, sides = self.asked["level"], "two" if self.asked["side"] == "both" else "one"
        if only_lower_limits(fits_of(self.fit))[0]:
            return f"Limits are one-sided, at {100 * level:g}%, by the chance of no failure."
        usual = self.tables["parameters"].methods[0]
        others = [
            f" For {listed(dict.fromkeys(t.rows['of'][np.isin(t.methods, method)]))} in "
            f"“{t.title}” they are by the {method_in_words(method)} method."
            for t in self.tables.values()
            for method in dict.fromkeys(t.methods)
            if method != usual
        ]
        first = f"Limits are {sides}-sided, at {100 * level:g}%"
        return f"{first}, by the {method_in_words(usual)} method.{''.join(others)}"

    def as_text(self) -> str:
        """Return how the file was read, the fit, and each answer under its title."""
        fit, (parameters, *answers) = self.fit, self.tables.values()
        first = self.shown(parameters).set_index("parameter").rename_axis(None)
        report = text_report(heading_of(fit), first, f"{fit.status}: {self.message}")
        parts = [f"{one.title}\n{text_table(self.shown(one), index=False)}" for one in answers]
        return "\n\n".join([fit.data.reading, report, *parts, self.limits()])

    def as_json(self) -> dict[str, object]:
        """Return the fit and the answers as plain data."""
        fit, tables = self.fit, self.tables
        limits = tables["parameters"].rows.set_index("parameter")[_ENDS].to_dict()
        methods = {key: table.methods for key, table in tables.items() if table.methods}
        return {
            "model": repr(fit.model),
            "components": fit.components,
            "estimator": fit.estimator,
            "status": fit.status,
            "message": self.message,
            "params": fit.params.to_dict(),
            "se": fit.se.to_dict(),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "aicc": fit.aicc,
            "bic": fit.bic,
            "interval": {"method": methods["parameters"][0], **self._level_and_side, **limits},
            "interval_methods": methods,
            "at": self.asked["at"],
            "given": self.asked.get("given"),
            **{key: tables[key].rows.to_dict("records") if key in tables else [] for key in _KEYS},
            "reading": fit.data.reading,
        }

    def write(self, path: Path) -> None:
        """Write the tables and the fit's status: a sheet each in .xlsx, or else stacked as one."""
        fit, tables = self.fit, self.tables
        if path.suffix.lower() == ".xlsx":
            heading = "\n".join(heading_of(fit))
            notes = {"status": fit.status, "message": self.message, "fit": heading}
            notes |= {"reading": fit.data.reading, "limits": self.limits()}
            notes |= {key: table.title for key, table in tables.items()}
            about = pd.DataFrame(notes.items(), columns=["item", "text"])
            sheets = {key: table.rows for key, table in tables.items()} | {"about": about}
            write_atomically(path, workbook(sheets))
            return
        alike = {"component": "of", "expected": "estimate", "statistic": "estimate"}
        parts = [
            t.rows.rename(columns=alike).assign(table=k, title=t.title) for k, t in tables.items()
        ]
        rows, last = pd.concat(parts), ["estimate", "se", *_ENDS, "title"]
        rows = rows[["table", *rows.columns.drop(["table", *last]), *last]]
        rows = rows.assign(**self._level_and_side, status=fit.status)
        methods = [name for t in tables.values() for name in t.methods or [None] * len(t.rows)]
        write_table(rows.assign(interval=methods), path)

    @cached_property
    def plots(self) -> dict[str, "Draw"]:
        """A function to draw each plot, by title. Time axes reach the system's reported lives."""
        from masked_reliability.plots import curves, fit_axes, sheets

        fit, asked, tables, limits = self.fit, self.asked, self.tables, self._level_and_side
        if fit.params.isna().any():  # An improper posterior has no estimates to draw.
            return {}
        reach = [*asked.get("reliability", ()), *asked.get("incidence", ())]
        for key, count in (("b_lives", len(asked.get("b_life", ()))), ("mean_life", 1)):
            reach += fit_axes.in_view(fit, tables[key].rows[:count]) if key in tables else []
        plots = sheets.plots_of(fit, asked["at"], reach, **limits)
        if ahead := [horizon for horizon in asked.get("forecast", ()) if 0 < horizon < np.inf]:
            plots["Forecast"] = partial(curves.forecast, fit, ahead, **_fleet(asked), **limits)
        if t := asked.get("importance"):
            draw = partial(curves.importance, covariates=asked["at"], **limits)
            plots["Importance"] = partial(draw, fit, max(t))
        return plots

    def draw(self, path: Path) -> None:
        """Write the plots as one picture."""
        from masked_reliability.plots import sheets

        plots = dict(self.plots)
        if "incidence" not in self.asked:  # It takes as long to compile as all the others together.
            plots.pop(sheets.INCIDENCE, None)
        if plots:
            sheets.write(path, plots)
        else:
            say("Warning: No plot was written, since the fit has no estimates.", err=True)
