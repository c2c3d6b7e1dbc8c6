"""The `mocsa` command."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

from mocsa_jax import problems
from mocsa_jax.cli import benchmark, output, run
from mocsa_jax.config import Config
from mocsa_jax.storage import tables
from mocsa_jax.version import __version__
from mocsa_jax.workers.pool import WorkerTraceback


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(output.BAD_INPUT, f"mocsa: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that cannot be shown must not end a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.command == "list":
            return _list_problems()
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: _complain(f"warning: {text}")
            _configure_jax(options)
            config = _config(options)
            if options.command == "run":
                return run.execute(options, config)
            return benchmark.execute(options, config)
    except KeyboardInterrupt:
        _complain("interrupted")
        return output.INTERRUPTED
    except (ValueError, TypeError, OSError) as error:
        # A fault in the user's own code needs its traceback; a refusal of ours does not.
        if not _is_ours(error):
            raise
        _complain(f"error: {error}")
        return output.BAD_INPUT


def _is_ours(error: Exception) -> bool:
    """Whether it was raised in this package, or by a path that this package used."""
    if isinstance(error.__cause__, WorkerTraceback):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals.get("__name__", "").startswith(("mocsa_jax", "pathlib"))


def _complain(message: str) -> None:
    print("mocsa:", *message.split(), file=sys.stderr)


def _parser() -> Parser:
    parser = Parser(prog="mocsa", description="Find evenly spread Pareto fronts with MOCSA.")
    parser.add_argument("--version", action="version", version=f"mocsa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser(
        "run",
        help="solve one problem",
        description="Solve a problem, and write front.csv, front.png and the saved result.",
        epilog="Examples: mocsa run zdt3; mocsa run design.py:problem --seeds 8 --out beams",
    )
    solve.add_argument("problem", help="a name from `mocsa list`, or FILE.py:VARIABLE")
    solve.add_argument("--seed", type=int, default=0, help="the first random seed (default: 0)")
    solve.add_argument("--seeds", type=int, default=1, metavar="N", help="run N seeds and merge")
    solve.add_argument("--variables", type=int, metavar="N", help="size of a built-in problem")
    solve.add_argument("--objectives", type=int, metavar="M", help="size of a built-in problem")
    solve.add_argument("--checkpoint", metavar="FILE", help="save progress here; resume from it")
    solve.add_argument("--evaluations", type=int, metavar="N", help="the budget of each seed")
    solve.add_argument("--workers", type=int, metavar="N", help="processes for a black box")
    solve.add_argument("--timeout", type=float, metavar="SECONDS", help="for one evaluation")
    solve.add_argument("--evaluated", metavar="FILE", help="earlier evaluations: a result or a CSV")
    solve.add_argument(
        "--limit",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="search only where that objective is no worse; may be repeated",
    )
    solve.add_argument(
        "--log-objective",
        action="append",
        default=[],
        metavar="NAME",
        help="spread the front evenly in its logarithm; may be repeated",
    )

    table = commands.add_parser(
        "benchmark",
        help="reproduce the paper's table and figures",
        description="Run the paper's twelve problems, and write its table and its two figures.",
    )
    table.add_argument("--seeds", type=int, default=10, metavar="N", help="(default: 10)")
    table.add_argument("--problems", nargs="+", metavar="NAME", help="only these of the twelve")

    for command in (solve, table):
        add = command.add_argument
        add("--out", type=Path, default="results", metavar="FOLDER", help="(default: results)")
        add("--force", action="store_true", help="replace results that the folder already holds")
        add("--generations", type=int, metavar="N", help="(default: 300)")
        add("--bank-size", type=int, metavar="N", help="(default: 50)")
        add("--paper", action="store_true", help="the published algorithm, without refinements")
        add("--x64", action="store_true", help="compute in float64")
        add("--no-cache", action="store_true", help="do not keep compiled code between runs")
    commands.add_parser("list", help="show the built-in problems")
    return parser


def _config(options: argparse.Namespace) -> Config:
    settings = {"generations": options.generations, "bank_size": options.bank_size}
    settings = {name: value for name, value in settings.items() if value is not None}
    if options.command == "benchmark":  # The paper's table is for a bank that does not grow.
        settings["max_bank_size"] = settings.get("bank_size", Config.bank_size)
    return Config.paper(**settings) if options.paper else Config(**settings)


def _configure_jax(options: argparse.Namespace) -> None:
    if options.x64:
        jax.config.update("jax_enable_x64", True)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(caches / "mocsa_jax"))


def _list_problems() -> int:
    rows: list[list[object]] = [["name", "variables", "objectives", "constraints", "about"]]
    for name in problems.names():
        problem = problems.get(name)
        sizes = problem.n_variables, problem.n_objectives, problem.n_inequalities
        rows.append([name, *sizes, problems.describe(name)])
    print(tables.markdown(rows))
    return output.DONE
