"""A heading, a table and a closing paragraph, as text or HTML. A name is never read as markup."""

from __future__ import annotations

import html
import textwrap
import unicodedata
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command line's help appears without loading pandas.
    import pandas as pd


def printable(text: str) -> str:
    """Escape control characters, which a terminal would obey."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) == "Cc" and c != "\n" else c
        for c in text
    )


def text_table(table: pd.DataFrame, *, index: bool = True, digits: int = 5) -> str:
    """Return a whole table as text, with this many significant digits."""
    return printable(table.to_string(float_format=f"{{:.{digits}g}}".format, index=index))


def text_report(heading: list[str], table: pd.DataFrame, closing: str) -> str:
    """Return a heading's lines, a table and a closing paragraph as plain text."""
    closing = textwrap.fill(closing, 88, break_on_hyphens=False)
    return printable("\n".join([*heading, "", text_table(table), "", closing]))


def html_report(heading: list[str], table: pd.DataFrame, closing: str) -> str:
    """Return a report as HTML for a notebook. Its classes keep MathJax from a name's $ signs."""
    lines = "<br>".join(map(html.escape, heading))
    body = table.to_html(float_format="{:.5g}".format, border=0)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{body}'
        f"<p>{html.escape(closing)}</p></div>"
    )
