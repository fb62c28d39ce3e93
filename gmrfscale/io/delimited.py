"""Delimited text as people save it: any usual encoding, separator and decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from gmrfscale.errors import GmrfWarning, InputError

_SEPARATORS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "latin-1")
_HEAD_BYTES = 1 << 20
_HEAD_ROWS = 200
TAIL_ROWS = 6
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "nil", "\\n"}
MISSING |= {"-", "--", ".", "?", "\N{EN DASH}", "\N{EM DASH}", "missing", "nodata"}
_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?"
# Swaps the roles of the point and the comma, so that one pattern serves both conventions.
_SWAP = str.maketrans(".,", ",.")
_GROUPED = r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"
_SPACED = "[+-]?\\d{1,3}([ '\N{RIGHT SINGLE QUOTATION MARK}]\\d{3})+([.,]\\d*)?"


@dataclass(frozen=True)
class Sheet:
    """Chosen columns as text, indexed by line. `mark` is the decimal mark that other cells show.

    `sample` holds every column of the first and the last rows.
    """

    cells: pd.DataFrame
    separator: str
    mark: str | None
    sample: pd.DataFrame


def _encodings(data: bytes) -> Iterator[str]:
    """Yield what a mark or the zero bytes show, else UTF-8 and then the likely code pages."""
    head = data[:_HEAD_BYTES]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        yield "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield "utf-16"
    elif head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        yield "utf-8-sig"
        if not head.isascii():
            yield from _CODE_PAGES
            yield from (match.encoding for match in charset_normalizer.from_bytes(head))


def _rows(data: bytes, encoding: str, separator: str) -> Any:
    lines: Any = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(data: bytes, choose: Callable[[list[str]], list[int]]) -> tuple[str, str, int]:
    """Return the encoding, the separator and the row under which `choose` finds its columns."""
    best: tuple[int, InputError] = (-1, InputError("It is empty."))
    for encoding in _encodings(data):
        for separator in _SEPARATORS:
            try:
                head = list(islice(_rows(data[:_HEAD_BYTES], encoding, separator), _HEAD_ROWS))
            except csv.Error:
                continue
            for number, row in enumerate(head):
                try:
                    choose(row)
                    return encoding, separator, number
                except InputError as error:
                    # The row with the most names is the likeliest header, and so the one to quote.
                    names = sum(bool(re.match(r"\W*[^\W\d]", cell)) for cell in row)
                    score = names * (1 if separator == " " else 100)
                    best = (score, error) if score > best[0] and any(row) else best
    raise best[1]


def read_sheet(data: bytes, choose: Callable[[list[str]], list[int]]) -> Sheet:
    """Return the columns that `choose` picks from the header, which is the first row it accepts."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("It is a workbook or an archive. Save the sheet as CSV.")
    encoding, separator, number = _find_header(data, choose)
    rows = _rows(data, encoding, separator)
    header = next(islice(rows, number, None))
    header = header[1:] if separator == " " and header[0] == "#" else header
    chosen, kept, lines = choose(header), [], []
    tail: deque[tuple[list[str], int]] = deque(maxlen=TAIL_ROWS)
    try:
        previous = rows.line_num
        head = [(row, rows.line_num) for row in islice(rows, _HEAD_ROWS)]
        named = _has_row_names(header, [row for row, _ in head if row])
        pick, width = itemgetter(*(n + named for n in chosen)), len(header) + named
        for row, line in chain(head, ((row, rows.line_num) for row in rows)):
            if len(row) != width or line != previous + 1:
                row = _fit_row(row, width, separator, previous + 1)
            kept.append(pick(row))
            if any(row):
                tail.append((row, line))
            lines.append(previous := line)
    except csv.Error as error:
        raise InputError(f"Its rows are broken: {error}.") from None
    sample = tidy(pd.Series([cell for row, _ in head for cell in row], dtype="string"))
    names = [header[n].strip() for n in chosen]
    cells = pd.DataFrame(kept, index=lines, columns=names, dtype="string")
    ends = {n: (row + [""] * width)[named:width] for row, n in (*head, *tail) if any(row)}
    whole = pd.DataFrame(list(ends.values()), index=list(ends), columns=header, dtype=object)
    return Sheet(cells, separator, _mark_shown(sample), whole)


def _fit_row(row: list[str], width: int, separator: str, line: int) -> list[str]:
    """Pad a short row and blank a comment. Refuse a row whose cells may have moved."""
    if len(row) != width and row and row[0].startswith("#"):
        return [""] * width
    swallowed = (part for cell in row for part in cell.splitlines()[1:])
    if any(part.count(separator) >= width - 1 for part in swallowed):
        raise csv.Error(f"a quotation mark on line {line} is not closed")
    # Between blanks, an empty cell leaves no trace of where it was.
    shifted = separator == " " and 1 < len(row) < width and re.fullmatch(_PLAIN, row[-2])
    if shifted or "".join(row[width:]).strip():
        raise csv.Error(
            f"line {line} has {len(row)} cells and the header {width}. Put quotes around any "
            f"cell that holds {separator!r}, and NA in empty ones"
        )
    return row + [""] * (width - len(row))


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Return whether each row starts with its number and the header skips it, as R writes them."""
    return len(rows) > 1 and all(
        len(row) == len(header) + 1 and row[0] == str(number) for number, row in enumerate(rows, 1)
    )


def tidy(text: pd.Series) -> pd.Series:
    text = text.fillna("")
    if text.str.contains("[^ -~]").any():
        text = text.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")
        text = text.str.replace("[\u200b\ufeff\x1a\x00]", "", regex=True)
    text = text.str.strip(" \t\n'=\"").str.lower()
    if (spaced := text.str.fullmatch(_SPACED)).any():
        text = text.mask(spaced, text.str.replace(r"[^\d.,+-]", "", regex=True))
    return text


def _readable(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(f"({_PLAIN})|({_GROUPED})")


def _mark_shown(text: pd.Series) -> str | None:
    """Return the decimal mark under which more cells are numbers, or None if that tells nothing."""
    marked = text[text.str.contains("[.,]")]
    lead = int(_readable(marked).sum()) - int(_readable(marked.str.translate(_SWAP)).sum())
    return "." if lead > 0 else "," if lead < 0 else None


def _decimal_mark(text: pd.Series, separator: str, shown: str | None) -> str:
    if mark := _mark_shown(text.head(10_000)) or _mark_shown(text) or shown:
        return mark
    numbers = text[_readable(text)]
    commas, points = (numbers[numbers.str.contains(mark, regex=False)] for mark in ",.")
    if len(commas) and (separator != ";" or len(points)):
        raise InputError(
            f"{commas.iloc[0]!r} (column {text.name}, row {commas.index[0]}) may have a decimal "
            "comma or a thousands separator. Save it with decimal points and no separators."
        )
    if separator == ";" and len(marked := commas if len(commas) else points):
        warnings.warn(
            f"{marked.iloc[0]!r} (column {text.name}, row {marked.index[0]}) is read as a decimal "
            "number. If that mark separates thousands, save the table without it.",
            GmrfWarning,
            stacklevel=2,
        )
    return "," if len(commas) else "."


def parse_numbers(
    text: pd.Series, separator: str = ",", shown: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of text as floats, NaN where it is missing, and where it is unreadable."""
    text = tidy(text.astype("string"))
    missing = text.isin(MISSING).to_numpy(bool)
    if _decimal_mark(text, separator, shown) == ",":
        text = text.str.translate(_SWAP)
    readable = _readable(text).to_numpy(bool)
    numbers = np.full(len(text), np.nan)
    numbers[readable] = text[readable].str.replace(",", "").astype("float64[pyarrow]")
    return numbers, ~readable & ~missing
