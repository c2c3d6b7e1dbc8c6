"""Tables as CSV files, written and read, and as aligned text."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from mocsa_jax.storage import files
from mocsa_jax.tools.labels import as_read

# --- Writing.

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
    with files.replacing(path, overwrite) as file:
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


# --- Reading a CSV file as spreadsheets save it, and refusing what could mean two things.

DELIMITERS = ",;\t|"
MOST_TITLE_LINES = 100  # Above the header.
# Unicode, and what Excel writes in the West. Among all code pages, a short file leaves too much to
# guess. Latin-1 takes any bytes, so that a comment in another one cannot spoil the numbers.
ENCODINGS = ["utf_8", "cp1252", "latin_1"]
WIDE_ENCODINGS = ["utf_32", "utf_16", "utf_16_le", "utf_16_be", *ENCODINGS]  # With zero bytes.
_MISSING_WORDS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "#num!", "#div/0!"}
_TRUTH = {"true": 1, "false": 0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Cell(NamedTuple):
    """One cell's text, with its place."""

    text: str
    line: int
    column: str


class Sheet:
    """The rows below the header of a file. The header is the line with most of the `expected`.

    Attributes:
        columns: the names in the header.
    """

    def __init__(self, path: Path, expected: Collection[str]) -> None:
        self._path = path
        names = {as_read(name): name for name in expected}
        text, self._delimiter, header_line = _with_header(_readings(path), names)
        try:
            header, *rows = _rows(text, self._delimiter)[header_line:] or [(1, [])]
        except csv.Error as error:
            raise ValueError(f"{path} is no CSV file: {error}") from error
        self.columns = [names.get(as_read(name), name.strip()) for name in header[1]]
        self._rows = [(line, row) for line, row in rows if any(map(str.strip, row))]
        self._mark = "."

    def cells(self, column: str) -> list[Cell]:
        """Of one of `columns`."""
        place, width = self.columns.index(column), len(self.columns)
        for line, row in self._rows:
            if len(row) <= place or any(map(str.strip, row[width:])):
                raise ValueError(
                    f"line {line} of {self._path} has {len(row)} cells, but the header has "
                    f"{width}. Mend that line; with decimal commas, save the file with semicolons."
                )
        return [Cell(row[place], line, column) for line, row in self._rows]

    def find_decimal_mark(self, columns: Sequence[str]) -> None:
        """From these columns of numbers. Call it before `number`."""
        cells = [cell for column in columns for cell in self.cells(column)]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(_bare(cell.text))]
        with_comma = [cell for cell in numbers if "," in cell.text]
        with_point = [cell for cell in numbers if "." in cell.text]
        if with_comma and with_point:
            other = f"line {with_point[0].line} has {with_point[0].text!r}"
            self._refuse(with_comma[0], f"has a comma, but {other}; use one decimal mark")
        self._mark = "," if with_comma else "."
        self._refuse_possible_thousands(with_comma or with_point)

    def _refuse_possible_thousands(self, marked: list[Cell]) -> None:
        """Of the numbers that have the mark, one must show that it is a decimal one."""
        # A file with commas between its cells has decimal points, and one with semicolons commas.
        is_usual = self._delimiter == (";" if self._mark == "," else ",")
        is_unclear = all(_MAY_BE_THOUSANDS.fullmatch(_bare(cell.text)) for cell in marked)
        if marked and is_unclear and not is_usual:
            remedy = "save the file with decimal points, and commas between its cells"
            self._refuse(marked[0], f"may have decimals or thousands; {remedy}")

    def number(self, cell: Cell) -> int | float:
        """Its value; NaN if it is empty. A whole number stays exact."""
        value = self.number_or_text(cell)
        if isinstance(value, str):
            self._refuse(cell, "is no number; drop any unit or separator of thousands, or the line")
        return value

    def number_or_text(self, cell: Cell) -> int | float | str:
        """Text that `to_csv` has marked by an apostrophe is given without that."""
        bare = _bare(cell.text)
        if bare in _MISSING_WORDS:
            return float("nan")
        if bare in _TRUTH:
            return _TRUTH[bare]
        other_mark = "." if self._mark == "," else ","
        if not _NUMBER.fullmatch(bare) or other_mark in bare:
            return cell.text.removeprefix("'")
        return int(bare) if bare.lstrip("+-").isdigit() else float(bare.replace(",", "."))

    def label(self, cell: Cell) -> str:
        """The text of a cell that may hold an option, with a decimal point if that is a number."""
        is_number = self._mark == "," and _NUMBER.fullmatch(_bare(cell.text))
        return cell.text.replace(",", ".") if is_number else cell.text

    def _refuse(self, cell: Cell, trouble: str) -> NoReturn:
        place = f"line {cell.line} of {self._path}"
        raise ValueError(f"{place}: {cell.text!r} in the column {cell.column!r} {trouble}")


def is_missing_value(text: str) -> bool:
    """Whether it is empty, or a word by which programs say that there is no number."""
    return _bare(text) in _MISSING_WORDS


def _bare(text: str) -> str:
    return text.strip().lower().replace("\N{MINUS SIGN}", "-")


def _readings(path: Path) -> list[str]:
    """Its text in each encoding that fits, the likeliest first."""
    from charset_normalizer import from_bytes

    content = path.read_bytes()
    likely = WIDE_ENCODINGS if b"\0" in content else ENCODINGS
    fits = from_bytes(content, cp_isolation=likely, threshold=math.inf, preemptive_behaviour=False)
    # Its own ranking is made for prose, and misreads short tables.
    return [str(fit) for name in likely for fit in fits if name in fit.could_be_from_charset]


def _rows(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    """Each row, with the number of the line that it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in itertools.islice(reader, most)]


def _with_header(readings: Sequence[str], names: Collection[str]) -> tuple[str, str, int]:
    """The first reading, delimiter and row with most of the `names`, or else with most cells."""
    wanted = {name.casefold() for name in names}
    scores: dict[tuple[str, str, int], tuple[int, int]] = {}
    for text, delimiter in itertools.product(readings, DELIMITERS):
        with contextlib.suppress(csv.Error):
            for place, (_, row) in enumerate(_rows(text, delimiter, MOST_TITLE_LINES)):
                found = sum(as_read(cell).casefold() in wanted for cell in row)
                scores[text, delimiter, place] = found, len(row)
    return max(scores, key=lambda key: scores[key], default=(readings[0], ",", 0))
