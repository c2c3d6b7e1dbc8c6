"""Reading a CSV file as spreadsheets save it, and refusing what could mean two things."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from mocsa_jax.model.kinds.option_labels import as_read

DELIMITERS = ",;\t|"
MOST_TITLE_LINES = 100  # Above the header.
_ENCODINGS = {  # UTF-32 first, since its mark begins as that of UTF-16 does.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "#num!", "#div/0!"}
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
        text, names = _decoded(path), {as_read(name): name for name in expected}
        self._delimiter, header_line = _header(text, names.keys())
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
        if bare in _MISSING:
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


def _bare(text: str) -> str:
    return text.strip().lower().replace("\N{MINUS SIGN}", "-")


def _decoded(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _ENCODINGS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:  # UTF-16 without its mark.
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # What Excel writes in the West. A wrong guess spoils labels, which are then not found.
        return content.decode("cp1252", errors="replace")


def _rows(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    """Each row, with the number of the line that it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in itertools.islice(reader, most)]


def _header(text: str, names: Collection[str]) -> tuple[str, int]:
    """The delimiter and the row that give most of the names, or else most cells."""
    scores: dict[tuple[str, int], tuple[int, int]] = {}
    for delimiter in DELIMITERS:
        with contextlib.suppress(csv.Error):
            for place, (_, row) in enumerate(_rows(text, delimiter, MOST_TITLE_LINES)):
                found = sum(as_read(cell) in names for cell in row)
                scores[delimiter, place] = found, len(row)
    return max(scores, key=lambda key: scores[key], default=(",", 0))
