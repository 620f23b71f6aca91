"""A fit as one HTML page, which needs no other file and runs no script."""

import base64
import html
from pathlib import Path

import pandas as pd

from masked_reliability import __version__
from masked_reliability.cli.answers import Answers
from masked_reliability.inference.result import heading_of
from masked_reliability.io.atomic import write_atomically
from masked_reliability.reports import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; break-after: avoid; }
p { white-space: pre-wrap; }
.verdict { border-left: .3rem solid #D55E00; background: #fdf1e8; padding: .6rem 1rem; }
.converged { border-color: #009E73; background: #eaf7f3; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left; }
th { border-bottom-color: #222; }
.number { text-align: right; white-space: nowrap; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr));
  gap: 1rem; }
figure { margin: 0; break-inside: avoid; }
figure:first-child:not(:only-child) { grid-column: 1 / -1; }
figcaption { font-weight: 600; }
img { width: 100%; }
footer { margin-top: 2rem; color: #666; font-size: .85rem; }
"""


def _tag(name: str, text: object, kind: str = "") -> str:
    """Return an HTML element of the class ``kind`` that holds this text, escaped."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(printable(str(text)))}</{name}>"


def _table(rows: pd.DataFrame) -> str:
    """Return an HTML table, whose numbers have five significant digits and align right."""
    kinds = ["number" * pd.api.types.is_numeric_dtype(dtype) for dtype in rows.dtypes]

    def line(name: str, cells: tuple[object, ...]) -> str:
        texts = ["–" if pd.isna(c) else f"{c:.5g}" if isinstance(c, float) else c for c in cells]
        return f"<tr>{''.join(_tag(name, *cell) for cell in zip(texts, kinds, strict=True))}</tr>"

    head = line("th", tuple(rows.columns))
    body = "\n".join(line("td", cells) for cells in rows.itertuples(index=False))
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _figure(title: str, picture: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    image = f'<img alt="{html.escape(title)}" src="{source}">'
    return f"<figure>{_tag('figcaption', title)}{image}</figure>"


def write(path: Path, source: str, answers: Answers) -> None:
    """Write a fit's HTML report: its status, how the file ``source`` was read, tables and plots."""
    from masked_reliability.plots.sheets import as_png

    fit, tables = answers.fit, answers.tables
    title = f"Reliability of {source}"
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
        _tag("h1", title),
        _tag("p", f"{fit.status}: {answers.message}", f"verdict {fit.status}"),
        _tag("h2", "How the file was read"),
        _tag("p", fit.data.reading),
        _tag("h2", "The fit"),
        _tag("p", "\n".join([*heading_of(fit), answers.limits()])),
        *(_tag("h2", table.title) + _table(answers.shown(table)) for table in tables.values()),
        _tag("h2", "Plots"),
        '<div class="plots">',
        *(_figure(title, as_png(title, draw)) for title, draw in answers.plots.items()),
        "</div>",
        _tag("footer", f"masked-reliability {__version__}"),
        "</body>\n</html>\n",
    ]
    write_atomically(path, "\n".join(parts).encode(errors="backslashreplace"))
