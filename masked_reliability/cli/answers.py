"""What `fit` is asked, and its answers as tables, text, JSON and files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.cli.options import Options
from masked_reliability.data.records import Data
from masked_reliability.inference.intervals.profile.limits import only_lower_limits
from masked_reliability.inference.intervals.wald import critical_value
from masked_reliability.inference.predictions import MEASURES
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.atomic import write_atomically
from masked_reliability.io.tables.captions import stated, time_unit
from masked_reliability.io.tables.files.writer import workbook, write_table
from masked_reliability.models.binding import covariate_values
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.terms import plain_columns
from masked_reliability.reports import text_report, text_table

if TYPE_CHECKING:
    from masked_reliability.plots.sheets import Draw

_ENDS = ["lower", "upper"]
_KEYS = ("b_lives", "reliability", "mean_life", "incidence", "importance", "forecast")


class Table(NamedTuple):
    """One answer. Its rows end in ``lower`` and ``upper``."""

    title: str
    rows: pd.DataFrame


@dataclass(frozen=True)
class Questions:
    """The options of `options.QUESTIONS`."""

    interval: str
    level: float
    side: str
    b_life: Sequence[float] = ()
    reliability: Sequence[float] = ()
    mean_life: bool = False
    incidence: Sequence[float] = ()
    given: float | None = None
    importance: Sequence[float] = ()
    forecast: Sequence[float] = ()
    ages: Sequence[float] | None = None
    counts: Sequence[float] | None = None
    at: Options | None = None

    @classmethod
    def of(cls, model: Model, data: Data, options: Options) -> "Questions":
        """Check the questions before the work of a fit."""
        asked, system = cls(**options), system_of(model)
        critical_value(asked.level, asked.side)
        if not all(0 < percent < 100 for percent in asked.b_life):
            raise ValueError("b_life= takes percentages between 0 and 100: the B10 life is 10.")
        for name in ("reliability", "incidence", "given", "importance", "forecast", "ages"):
            if not np.all(np.greater_equal(options.get(name, 0), 0)):
                raise ValueError(f"{name}= takes times of 0 or more, in the unit of the file.")
        lives = asked.b_life or asked.reliability or asked.mean_life or asked.incidence
        if asked.given is not None and not lives:
            raise ValueError("given= needs b_life=, reliability=, mean_life= or incidence= too.")
        if (asked.ages or asked.counts) and not asked.forecast:
            raise ValueError("ages= and counts= describe the units of a forecast. Add forecast=.")
        at, needed = asked.at or {}, plain_columns(system, [*(asked.at or ()), *data.covariates])
        if (lives or asked.importance or asked.ages or at) and set(at) != set(needed):
            raise ValueError(
                f"at= needs a value for each of the model's covariates: {list(needed)}."
            )
        try:
            at = {k: text if dict(system.levels).get(k) else float(text) for k, text in at.items()}
        except ValueError as error:
            raise ValueError(f"at= needs a number for each numeric covariate ({error}).") from error
        if at:
            covariate_values(system, at)
        return replace(asked, at=at or None)

    @property
    def _fleet(self) -> Options:
        """The units that a forecast is for. Those in the file keep their own covariates."""
        return {"ages": self.ages, "counts": self.counts, "covariates": self.ages and self.at}

    def tables(self, fit: Fit) -> dict[str, Table]:
        """Return the parameters, and the answers that were asked for."""
        limits: Options = {"level": self.level, "side": self.side, "method": self.interval}
        unit = f" ({name})" if (name := time_unit(fit.data)) else ""
        at = f", at {stated(self.at)}" if self.at else ""
        about = at + (f", given survival to {self.given:g}" if self.given is not None else "")
        tables = {
            "parameters": Table("Parameters", fit.summary(**limits).reset_index(names="parameter"))
        }

        def for_each(answer: Callable[..., pd.DataFrame], **labels: object) -> pd.DataFrame:
            parts = []
            for j in (None, *range(fit.model.m if fit.model.m > 1 else 0)):
                rows = answer(j, given=self.given, covariates=self.at, **limits)
                of = "system" if j is None else fit.components[j]
                front = pd.DataFrame({"of": [of] * len(rows)} | labels)
                parts.append(front.join(rows.reset_index(drop=True)))
            return pd.concat(parts, ignore_index=True)

        if self.b_life:
            names = [f"B{percent:g}" for percent in self.b_life]
            rows = for_each(partial(fit.quantile, np.divide(self.b_life, 100)), life=names)
            tables["b_lives"] = Table(f"B-lives{unit}{about}", rows)
        if self.reliability:
            rows = for_each(partial(fit.survival, self.reliability), t=self.reliability)
            tables["reliability"] = Table(f"Reliability at time t{unit}{about}", rows)
        if self.mean_life:
            tables["mean_life"] = Table(f"Mean life{unit}{about}", for_each(fit.mean))
        if self.incidence:
            rows = for_each(partial(fit.incidence, self.incidence), t=self.incidence)
            tables["incidence"] = Table(
                f"Chance of failing by each cause by time t{unit}{about}", rows
            )
        if self.importance:
            both = fit.importance(self.importance, covariates=self.at, **limits)
            parts = {
                m: both.filter(like=m).set_axis(["estimate", *_ENDS], axis=1) for m in MEASURES
            }
            rows = _by_component(pd.concat(parts, names=["measure"]))
            tables["importance"] = Table(f"Importance at time t{unit}{at}", rows)
        if self.forecast:
            rows = _by_component(fit.forecast(self.forecast, **self._fleet, **limits))
            units = f"the given units{at}" if self.ages else "the units still running"
            title = f"Failures within the horizon{unit}, among {units}"
            tables["forecast"] = Table(title, rows if fit.model.m > 1 else rows[1::2])
        return tables

    def shown(self, table: Table) -> pd.DataFrame:
        """Return a table for reading, with only the limits asked for and their level."""
        rows = table.rows.drop(columns=[end for end in _ENDS if self.side not in ("both", end)])
        if "expected" in rows:  # Limits on a count keep all their digits.
            rows = rows.astype({end: "Int64" for end in _ENDS if end in rows})
        return rows.rename(columns={end: f"{100 * self.level:g}% {end}" for end in _ENDS})

    def limits(self, fit: Fit) -> str:
        """Return the kind of the limits, in words."""
        if only_lower_limits(fits_of(fit))[0]:
            return f"Limits are one-sided, at {100 * self.level:g}%, by the chance of no failure."
        sides = "two-sided" if self.side == "both" else "one-sided"
        return f"Limits are {sides}, at {100 * self.level:g}%, by the {self.interval} method."

    def plots(self, fit: Fit, tables: dict[str, Table]) -> dict[str, "Draw"]:
        """Return the plots by title. They reach the system's lives in the tables."""
        from masked_reliability.plots import decisions, lives, sheets

        limits: Options = {"level": self.level, "side": self.side}
        reach = [*self.reliability, *self.incidence]
        for key, count in (("b_lives", len(self.b_life)), ("mean_life", 1)):
            reach += lives.in_view(fit, tables[key].rows[:count]) if key in tables else []
        plots = sheets.plots_of(fit, self.at, reach, **limits)
        if horizons := [horizon for horizon in self.forecast if 0 < horizon < np.inf]:
            plots["Forecast"] = partial(decisions.forecast, fit, horizons, **self._fleet, **limits)
        if self.importance:
            plots["Importance"] = partial(
                decisions.importance, fit, max(self.importance), covariates=self.at, **limits
            )
        return plots


def _by_component(rows: pd.DataFrame) -> pd.DataFrame:
    front = rows.index.to_frame(index=False, allow_duplicates=True).iloc[:, ::-1]
    return front.rename(columns={"component": "of"}).join(rows.reset_index(drop=True))


class Answers(NamedTuple):
    """A fit, its verdict in the command line's terms, and the tables that answer the questions."""

    fit: Fit
    message: str
    asked: Questions
    tables: dict[str, Table]

    def as_text(self) -> str:
        """Return how the file was read, the fit, and each answer under its title."""
        fit, message, asked, tables = self
        parameters, *answers = tables.values()
        first = asked.shown(parameters).set_index("parameter").rename_axis(None)
        parts = [fit.data.reading, text_report(fit._heading(), first, f"{fit.status}: {message}")]
        parts += [
            f"{table.title}\n{text_table(asked.shown(table), index=False)}" for table in answers
        ]
        return "\n\n".join(parts + [asked.limits(fit)] * (asked.side != "both"))

    def as_json(self) -> dict[str, object]:
        """Return the fit and the answers as plain data."""
        fit, message, asked, tables = self
        limits = tables["parameters"].rows.set_index("parameter")[_ENDS].to_dict()
        return {
            "model": repr(fit.model),
            "components": fit.components,
            "estimator": fit.estimator,
            "status": fit.status,
            "message": message,
            "params": fit.params.to_dict(),
            "se": fit.se.to_dict(),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
            "interval": {"method": asked.interval, "level": asked.level, "side": asked.side}
            | limits,
            "at": asked.at,
            "given": asked.given,
            **{key: tables[key].rows.to_dict("records") if key in tables else [] for key in _KEYS},
            "reading": fit.data.reading,
        }

    def write(self, path: Path) -> None:
        """Write a sheet for each table, or else all in one. The verdict goes with them."""
        fit, message, asked, tables = self
        if path.suffix.lower() == ".xlsx":
            notes = {"status": fit.status, "message": message, "fit": "\n".join(fit._heading())}
            notes |= {"reading": fit.data.reading, "limits": asked.limits(fit)}
            notes |= {key: table.title for key, table in tables.items()}
            about = pd.DataFrame(notes.items(), columns=["item", "text"])
            sheets = {key: table.rows for key, table in tables.items()} | {"about": about}
            write_atomically(path, workbook(sheets))
            return
        alike = {"component": "of", "expected": "estimate"}
        parts = [
            t.rows.rename(columns=alike).assign(table=k, title=t.title) for k, t in tables.items()
        ]
        rows, last = pd.concat(parts), ["estimate", "se", *_ENDS, "title"]
        rows = rows[["table", *rows.columns.drop(["table", *last]), *last]]
        write_table(rows.assign(level=asked.level, side=asked.side, status=fit.status), path)
