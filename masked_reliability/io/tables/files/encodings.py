"""Text in any usual encoding. A legacy code page leaves no mark, so it can only be inferred."""

import codecs
import itertools
import re

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.queries import Choice, Query

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 22
# The everyday letters of each code page's languages: a pattern, or the range of their bytes.
_LATIN = r"(?=.*[a-zA-Z]|.$)(?!.*[^\x00-\x7f]{4})[a-zA-ZÀ-ÖØ-öø-žºªµ]+"
_LETTERS: dict[str, str | tuple[bytes, bytes]] = {
    "cp949": (b"\xb0\xa1", b"\xc8\xfe"),
    "gb18030": (b"\xb0\xa1", b"\xd7\xf9"),
    "cp932": (b"\x81\x40", b"\x98\x72"),
    "big5": (b"\xa4\x40", b"\xc6\x7e"),
    "cp1252": _LATIN,
    "cp1251": "[А-ЯЁЄІЇ]?[а-яёєії]*|[А-ЯЁЄІЇ]+",
    "cp1250": _LATIN,
    "cp1253": "[Ά-Ω]?[ά-ώ]*|[Ά-Ω]+",
    "mac_roman": _LATIN,
    "cp850": _LATIN,
}


def as_utf8(raw: bytes, encoding: str | None, queries: list[Query]) -> tuple[bytes, str]:
    """Return the text as UTF-8, and a description of its original encoding for ``Data.reading``."""
    if encoding is None and raw.isascii() and b"\0" not in raw[:200]:
        return raw, "ASCII"
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    words = encoding or "UTF-8"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            fault = f"The file is not {encoding} text ({error}). Pass its encoding=."
            raise DataError(fault) from error
        encoding = _code_page(raw, queries)
        words = f"{encoding} (inferred: pass encoding= if names look wrong)"
        text = raw.decode(encoding, "replace")
    return text.lstrip("\ufeff").encode(errors="replace"), words


def _code_page(raw: bytes, queries: list[Query]) -> str:
    """Guess the legacy encoding, such as cp1252, of text that is not UTF-8; ask if in doubt."""
    text = raw.decode(errors="replace")
    # In UTF-8 with a few stray bytes, any one encoding would spell some name in two ways.
    if len(text) - len(text.encode("ascii", "ignore")) > 5 * text.count("\ufffd"):
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"The file is UTF-8 except for stray bytes, first in row {row}. Retype that text, or "
            "pass encoding= if the whole file is in another one."
        )
    lines = dict.fromkeys(line for line in raw[:_SAMPLE].splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, 500)) or raw
    # An accent here and there is Western European; detection needs whole words in another script.
    best: str | None = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        from charset_normalizer import from_bytes

        found = from_bytes(sample, cp_isolation=list(_LETTERS)).best()
        best = found.encoding if found else None
    odd = {page: _share_unusual(sample, page) for page in _LETTERS}
    likely = sorted((page for page in odd if odd[page] <= 0.2), key=odd.__getitem__)
    texts = {page: sample.decode(page, "replace") for page in filter(None, [*likely, best])}
    if best in likely:
        # Much text fits a wrong code page only if that one holds all of the right one's letters.
        long = len({letter for letter in texts[best] if not letter.isascii()}) >= 20
        if best == "cp1252" or (long and best == likely[0]) or len(set(texts.values())) == 1:
            return best
    choices = [Choice(f"it reads {_excerpt(text)!r}", encoding=p) for p, text in texts.items()]
    if not choices:
        raise DataError("The file is not text in a usual encoding. Pass encoding=, or use UTF-8.")
    if best is None:
        raise Query("The file is not UTF-8, and does not say which encoding it has.", *choices)
    queries.append(Query(f"The file was read as {best}, but its encoding is uncertain.", *choices))
    return best


def _share_unusual(sample: bytes, page: str) -> float:
    """Return the share of the words, or of the ideographs, that are unusual in this code page."""
    try:
        text = sample.decode(page)
    except UnicodeError:
        return 1.0
    usual = _LETTERS[page]
    if isinstance(usual, str):
        text = re.sub(r"[°€£±×©®–—‘’“”«»…\xa0]|[²³](?![^\W\d])", " ", text)
        words = {word for word in re.findall(r"[^\0-@\[-`{-\x7f]+", text) if not word.isascii()}
        fits = [bool(re.fullmatch(usual, word)) for word in words]
    else:
        letters = set(re.sub(r"[\0-\x7f\u3000-\u303f\uff01-\uff5e°℃]", "", text))
        fits = [usual[0] <= letter.encode(page, "replace") <= usual[1] for letter in letters]
    return fits.count(False) / max(len(fits), 1)


def _excerpt(text: str) -> str:
    cells = dict.fromkeys(cell for cell in re.split(r"[,;\t\n]", text) if not cell.isascii())
    return " ".join(" ".join(cells).split())[:40]
