"""The quantities that the ``fit`` command is asked for, and their tables, text, JSON and files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.cli.options import Options
from masked_reliability.cli.settings import build_scheme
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
from masked_reliability.simulation.sampling import Scheme
from masked_reliability.wording import listed, method_in_words, unknown

if TYPE_CHECKING:
    from masked_reliability.plots.sheets import Draw

_ENDS = ["lower", "upper"]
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
        """Stack frames that each name their interval method in ``attrs``."""
        methods = tuple(part.attrs["method"] for part in parts for _ in part.index)
        return cls(title, pd.concat(parts, ignore_index=True), methods)


@dataclass(frozen=True)
class Questions:
    """What the ``fit`` command is to report: the values of the options in `options.QUESTIONS`."""

    level: float
    side: str
    interval: str | None = None
    b_life: Sequence[float] = ()
    reliability: Sequence[float] = ()
    mean_life: bool = False
    until: float | None = None
    incidence: Sequence[float] = ()
    given: float | None = None
    importance: Sequence[float] = ()
    outlives: tuple[str, str] | None = None
    forecast: Sequence[float] = ()
    ages: Sequence[float] | None = None
    counts: Sequence[float] | None = None
    at: Options | None = None
    goodness_of_fit: Sequence[str] = ()
    reps: int | None = None
    seed: int | None = None
    observe: Scheme | None = None

    @classmethod
    def of(cls, model: Model, data: Data, options: Options) -> "Questions":
        """Build the questions from parsed options, and check them before the model is fitted."""
        if "observe" in options:
            options = options | {"observe": build_scheme(options["observe"])}
        asked, system = cls(**options), system_of(model)
        critical_value(asked.level, asked.side)
        if not all(0 < percent < 100 for percent in asked.b_life):
            raise ValueError("b_life= takes percentages between 0 and 100: the B10 life is 10.")
        for name in ("reliability", "incidence", "given", "importance", "forecast", "ages"):
            if not np.all(np.greater_equal(options.get(name, 0), 0)):
                raise ValueError(f"{name}= takes times of 0 or more, in the unit of the file.")
        for statistic in set(asked.goodness_of_fit) - set(STATISTICS):
            raise ValueError(unknown("test of fit", statistic, STATISTICS))
        if not asked.goodness_of_fit:
            for name in options.keys() & set(_SIMULATING) - asked._resampling.keys():
                raise ValueError(
                    f"{name}= has no effect here. It is for goodness_of_fit=, or for a "
                    f"{'parametric ' * (name == 'observe')}bootstrap as interval=."
                )
        if asked.until is not None and not asked.until > (asked.given or 0):
            raise ValueError("until= is a whole age, so it must be later than 0 and than given=.")
        means = asked.mean_life or asked.until
        lives = asked.b_life or asked.reliability or means or asked.incidence
        if asked.given is not None and not lives:
            raise ValueError("given= needs b_life=, reliability=, mean_life= or incidence= too.")
        if (asked.ages or asked.counts) and not asked.forecast:
            raise ValueError("ages= and counts= describe the units of a forecast. Add forecast=.")
        at, needed = asked.at or {}, plain_columns(system, [*(asked.at or ()), *data.covariates])
        if (lives or asked.importance or asked.outlives or asked.ages or at) and set(at) != set(
            needed
        ):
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
        """The keywords of `Fit.forecast` that describe its units; by default, the file's own."""
        return {"ages": self.ages, "counts": self.counts, "covariates": self.ages and self.at}

    @property
    def _simulating(self) -> Options:
        return {name: value for name in _SIMULATING if (value := getattr(self, name)) is not None}

    @property
    def _resampling(self) -> Options:
        """The given ``reps``, ``seed`` and ``observe``, if the interval method takes them."""
        taken = METHODS[self.interval].options if self.interval else ()
        return {name: value for name, value in self._simulating.items() if name in taken}

    def tables(self, fit: Fit) -> dict[str, Table]:
        """Return the parameters, and the answers that were asked for."""
        limits: Options = {"level": self.level, "side": self.side, "method": self.interval}
        limits |= self._resampling
        unit = f" ({name})" if (name := time_unit(fit.data)) else ""
        at = f", at {stated(self.at)}" if self.at else ""
        about = at + (f", given survival to {self.given:g}" if self.given is not None else "")
        parameters = fit.summary(**limits).reset_index(names="parameter")
        tables = {"parameters": Table.of("Parameters", [parameters])}

        def for_each(title: str, answer: Callable[..., pd.DataFrame], **labels: object) -> Table:
            parts = []
            for j in (None, *range(fit.model.m if fit.model.m > 1 else 0)):
                rows = answer(j, given=self.given, covariates=self.at, **limits)
                front = {"of": "system" if j is None else fit.components[j], **labels}
                parts.append(rows.reset_index(drop=True).assign(**front)[[*front, *rows]])
            return Table.of(f"{title}{unit}{about}", parts)

        if self.b_life:
            lives = partial(fit.quantile, np.divide(self.b_life, 100))
            tables["b_lives"] = for_each("B-lives", lives, life=[f"B{p:g}" for p in self.b_life])
        if times := self.reliability:
            survival = partial(fit.survival, times)
            tables["reliability"] = for_each("Reliability at time t", survival, t=times)
        if self.mean_life:
            tables["mean_life"] = for_each("Mean life", fit.mean)
        if self.until:
            title, mean = "Mean life restricted to the age t", partial(fit.mean, until=self.until)
            tables["restricted_mean_life"] = for_each(title, mean, t=self.until)
        if times := self.incidence:
            title = "Chance of failing by each cause by time t"
            tables["incidence"] = for_each(title, partial(fit.incidence, times), t=times)
        if self.importance:
            both = fit.importance(self.importance, covariates=self.at, **limits)
            parts = {
                m: both.filter(like=m).set_axis(["estimate", *_ENDS], axis=1) for m in MEASURES
            }
            rows = _by_component(pd.concat(parts, names=["measure"]), both.attrs["method"])
            tables["importance"] = Table.of(f"Importance at time t{unit}{at}", [rows])
        if self.outlives:
            a, b = self.outlives
            rows = fit.outlives(a, b, covariates=self.at, **limits).reset_index(drop=True)
            rows.insert(0, "of", a)
            tables["outlives"] = Table.of(f"Chance of outliving {b}{at}", [rows])
        if self.forecast:
            counts = fit.forecast(self.forecast, **self._fleet, **limits)
            rows = _by_component(counts, counts.attrs["method"])
            units = f"the given units{at}" if self.ages else "the units still running"
            title = f"Failures within the horizon{unit}, among {units}"
            tables["forecast"] = Table.of(title, [rows if fit.model.m > 1 else rows[1::2]])
        if self.goodness_of_fit:
            tests = [
                {"test": name, **fit.goodness_of_fit(name, **self._simulating)._asdict()}
                for name in self.goodness_of_fit
            ]
            title = "Goodness of fit of the system's law, by the parametric bootstrap"
            tables["goodness_of_fit"] = Table(title, pd.DataFrame(tests))
        return tables

    def shown(self, table: Table) -> pd.DataFrame:
        """Return a table for reading, with only the limits asked for and their level."""
        unwanted = [end for end in _ENDS if self.side not in ("both", end)]
        rows = table.rows.drop(columns=unwanted, errors="ignore")
        if "expected" in rows:  # Limits on a count keep all their digits.
            rows = rows.astype({end: "Int64" for end in _ENDS if end in rows})
        return rows.rename(columns={end: f"{100 * self.level:g}% {end}" for end in _ENDS})

    def plots(self, fit: Fit, tables: dict[str, Table]) -> dict[str, "Draw"]:
        """Return drawing functions by title, whose time axes include the tabulated system lives."""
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


def _by_component(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    """Turn the index into columns, the component first, and name the interval method."""
    front = rows.index.to_frame(index=False, allow_duplicates=True).iloc[:, ::-1]
    table = front.rename(columns={"component": "of"}).join(rows.reset_index(drop=True))
    table.attrs = {"method": method}
    return table


class Answers(NamedTuple):
    """A fit, its verdict in the command line's terms, and the tables that answer the questions."""

    fit: Fit
    message: str
    asked: Questions
    tables: dict[str, Table]

    def limits(self) -> str:
        """Return a note that states the level, sides and methods of the confidence limits."""
        level, sides = self.asked.level, "two" if self.asked.side == "both" else "one"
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
        fit, message, asked, tables = self
        parameters, *answers = tables.values()
        first = asked.shown(parameters).set_index("parameter").rename_axis(None)
        parts = [fit.data.reading, text_report(heading_of(fit), first, f"{fit.status}: {message}")]
        parts += [
            f"{table.title}\n{text_table(asked.shown(table), index=False)}" for table in answers
        ]
        return "\n\n".join([*parts, self.limits()])

    def as_json(self) -> dict[str, object]:
        """Return the fit and the answers as plain data."""
        fit, message, asked, tables = self
        limits = tables["parameters"].rows.set_index("parameter")[_ENDS].to_dict()
        methods = {key: table.methods for key, table in tables.items() if table.methods}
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
            "aicc": fit.aicc,
            "bic": fit.bic,
            "interval": {
                "method": methods["parameters"][0],
                "level": asked.level,
                "side": asked.side,
            }
            | limits,
            "interval_methods": methods,
            "at": asked.at,
            "given": asked.given,
            **{key: tables[key].rows.to_dict("records") if key in tables else [] for key in _KEYS},
            "reading": fit.data.reading,
        }

    def write(self, path: Path) -> None:
        """Write the tables and the fit's status: a sheet each in .xlsx, or else stacked as one."""
        fit, message, asked, tables = self
        if path.suffix.lower() == ".xlsx":
            notes = {"status": fit.status, "message": message, "fit": "\n".join(heading_of(fit))}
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
        rows = rows.assign(level=asked.level, side=asked.side, status=fit.status)
        methods = [name for t in tables.values() for name in t.methods or [None] * len(t.rows)]
        write_table(rows.assign(interval=methods), path)
