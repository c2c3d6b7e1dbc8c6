"""What a command leaves behind: its exit status, and a folder of results."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from mocsa_jax.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DONE = 0
BAD_INPUT = 2  # As argparse has it.
INTERRUPTED = 130  # As a shell reports Ctrl-C.


MOST_NAMED = 5  # Files in the closing line.
DOTS_PER_INCH = 110


class Folder:
    """Checked before the work starts. `pattern` matches the names of the command's own files."""

    def __init__(self, path: Path, pattern: str, force: bool) -> None:
        self.name = path.expanduser()  # As the user knows it.
        self.path = self.name.absolute()
        self.pattern = re.compile(pattern)
        self.force = force
        self.written: list[Path] = []
        nearest = next(each for each in (self.path, *self.path.parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"--out needs a folder to write in, and {nearest} is not one")
        if not force and (held := self._results()):
            raise ValueError(
                f"--out {self.name} already holds results ({held[0].name}); choose another "
                "folder, or add --force to replace them"
            )

    def owns(self, path: Path) -> bool:
        """Whether the command might write or remove a file at `path`."""
        inside = path.expanduser().resolve().parent == self.path.resolve()
        return inside and bool(self.pattern.fullmatch(path.name))

    def file(self, name: str) -> Path:
        """The path for a file that is about to be written."""
        self.written.append(self.path / name)
        return self.written[-1]

    def save_figure(self, name: str, figure: "Figure") -> None:
        with files.replacing(self.file(name), self.force) as file:
            figure.savefig(file, format="png", dpi=DOTS_PER_INCH)

    def finish(self) -> None:
        """Remove replaced results that this run had no file for, and say what was written."""
        if self.force:
            for stale in set(self._results()) - set(self.written):
                stale.unlink()
        names = [path.name for path in self.written]
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        print(f"Wrote {', '.join(names[:MOST_NAMED])}{more} in {self.name}")

    def _results(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*") if self.pattern.fullmatch(path.name))
