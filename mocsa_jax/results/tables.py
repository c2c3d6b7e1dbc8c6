"""Tables as CSV files and as aligned text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mocsa_jax.results import storage

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"(?=.*\d)([\d\s.,/:%$()e+-]|{_MONTHS})+|\s*(true|false)\s*|'.*", re.IGNORECASE | re.DOTALL
)


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def as_labels(column: np.ndarray) -> np.ndarray:
    """The same apostrophe, for text that a spreadsheet would turn into a number, date or bool."""
    if column.dtype.kind not in "UO":
        return column
    cells = column.tolist()
    return np.array(
        [f"'{c}" if isinstance(c, str) and _NOT_TEXT.fullmatch(c) else c for c in cells], object
    )


def write_csv(path: Path, rows: Iterable[Sequence[Any]], overwrite: bool) -> None:
    """Floats are written with all their digits."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_as_text(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    with storage.replacing(path, overwrite) as file:
        # Spreadsheets need the byte-order mark to recognize UTF-8; plain ASCII does without.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def rows(columns: Mapping[str, Any]) -> list[list[Any]]:
    """A header and rows, from arrays by name."""
    values = (column.tolist() for column in columns.values())
    return [list(columns), *map(list, zip(*values, strict=True))]


def markdown(rows: Sequence[Sequence[Any]]) -> str:
    """The first row is the header. Floats get four significant digits."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
