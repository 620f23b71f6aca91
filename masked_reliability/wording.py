"""The words that errors and warnings throughout the package share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class FitWarning(UserWarning):
    """A fit, or a result taken from one, cannot be read at face value. The message says why."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the line of the user's program that called the package, however deep this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(words: Iterable[str]) -> str:
    """Join words as a sentence would."""
    *others, last = list(words) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def method_in_words(method: str) -> str:
    """Return the name of an interval method as a sentence or a legend writes it."""
    return method.replace("wald", "Wald").replace("hpd", "HPD")


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the error for a name that is not among ``known``."""
    known = list(known)
    close = difflib.get_close_matches(str(name).lower(), known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}."
