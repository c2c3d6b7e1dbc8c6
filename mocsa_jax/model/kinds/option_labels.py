"""Text that stands for an option in tables and files, where the object itself cannot."""

import ast
import enum
import re
import unicodedata
from collections.abc import Sequence

from mocsa_jax.model import labels

_ADDRESS = re.compile(r" at 0x[0-9a-f]+", re.IGNORECASE)  # It differs in every process.


def of_all(options: Sequence[object]) -> list[str]:
    """A distinct label for each option. Text is its own label."""
    texts = [option for option in options if type(option) is str]
    others = [of_one(option) for option in options if type(option) is not str]
    for_others = iter(labels.distinct(texts + others)[len(texts) :])
    return [option if type(option) is str else next(for_others) for option in options]


def of_one(option: object) -> str:
    """A name if it has one, and else what Python prints."""
    if isinstance(option, enum.Enum):
        return option.name
    return str(getattr(option, "__name__", None) or _ADDRESS.sub("", str(option)))


def literal(option: object) -> str | None:
    """Python source that gives the option back, if there is any, as for None or a tuple."""
    try:
        again = ast.literal_eval(repr(option))
    except (SyntaxError, ValueError):
        return None
    return repr(option) if type(again) is type(option) else None


def plain(label: object) -> str:
    """Without the differences that typing it or saving it may make."""
    return unicodedata.normalize("NFC", str(label)).strip()


def as_read(cell: object) -> str:
    """`plain` for a cell of a file, which may have an apostrophe to mark it as text."""
    return plain(str(cell).strip().removeprefix("'"))
