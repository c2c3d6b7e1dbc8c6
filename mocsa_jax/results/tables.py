"""Tables as CSV files and as aligned text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from mocsa_jax.results import storage

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would turn into a number, a date or a bool, or strip of its own apostrophe.
_NOT_TEXT = re.compile(
    rf"(?=.*\d)([\d\s.,/:%$()e+-]|{_MONTHS})+|\s*(true|false)\s*|'.*", re.IGNORECASE | re.DOTALL
)
# What pandas and R would read as a missing value.
_MISSING = re.compile(r"\s*(#?n/?a|#n/a n/a|<na>|nan|null|none|1\.#ind|1\.#qnan)\s*", re.IGNORECASE)


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@"))


def _escaped(cell: object, is_name: bool) -> object:
    """A leading apostrophe stops a spreadsheet from running text, or converting a label."""
    if not isinstance(cell, str):
        return cell
    would_convert = not is_name and (_NOT_TEXT.fullmatch(cell) or _MISSING.fullmatch(cell))
    return f"'{cell}" if _is_formula(cell) or would_convert else cell


def write_csv(path: Path, rows: Iterable[Sequence[object]], overwrite: bool) -> None:
    """The first row is the header. Floats are written with all their digits."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for number, row in enumerate(rows):
        writer.writerow([_escaped(cell, is_name=number == 0) for cell in row])
    text = buffer.getvalue()
    with storage.replacing(path, overwrite) as file:
        # Spreadsheets need the byte-order mark to recognize UTF-8; plain ASCII does without.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def rows(columns: Mapping[str, np.ndarray]) -> list[list[object]]:
    """A header and rows, from arrays by name."""
    values = (column.tolist() for column in columns.values())
    return [list(columns), *map(list, zip(*values, strict=True))]


def markdown(rows: Sequence[Sequence[object]]) -> str:
    """The first row is the header. Floats get four significant digits."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
