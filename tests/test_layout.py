"""The rules of docs/layout.md."""

import ast
import re
from pathlib import Path

import pytest
from shared import ROOT

import mocsa_jax
from mocsa_jax.config import REFINEMENTS
from mocsa_jax.solvers import planner

PACKAGE = Path(mocsa_jax.__file__).parent
# Imports point down this list. The folders are those without a suffix.
LAYERS = ["cli", "run", "drivers", "solvers", "csa", "results", "storage", "state", "call.py"]
LAYERS += ["config.py", "problems", "local", "model", "workers", "plots.py", "indicators.py"]
LAYERS += ["tools", "version.py"]
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.name[0] != "_"]


def depth(name):
    return [layer.removesuffix(".py") for layer in LAYERS].index(name.removesuffix(".py"))


@pytest.fixture(scope="module")
def trees():
    return {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in MODULES}


def test_imports_point_down(trees):
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mocsa_jax"):
                for alias in node.names:
                    target = f"{node.module}.{alias.name}".split(".")[1]
                    assert depth(target) >= depth(path.parts[0]), (path, node.module)
                    assert alias.name == "__version__" or alias.name[0] != "_", (path, alias.name)


def test_no_module_reads_anothers_private_attributes(trees):
    of_python = {"_replace", "_asdict", "_fields", "_getframe"}
    for path, tree in trees.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        private = {node.attr for node in attributes if node.attr[0] == "_" != node.attr[1]}
        assert private <= own | of_python, path


def test_loops_and_branches_go_through_control_flow(trees):
    for path, tree in trees.items():
        direct = re.search(r"lax\.(fori_loop|while_loop|scan|cond|switch)\(", ast.unparse(tree))
        assert not direct or path.name == "control_flow.py", path


def test_only_the_planner_knows_which_solvers_there_are(trees):
    names = {kind.__name__ for kind in planner.SOLVERS}
    for path, tree in trees.items():
        if path.name == "planner.py":
            continue
        text = ast.unparse(tree)
        assert not re.search(rf"isinstance\([^)]*\b({'|'.join(names)})\b", text), path
        # Mocsa's two halves of a generation are what a black box's driver calls.
        known = {"Mocsa"} if path.parts[1:2] == ("ask_tell",) else set()
        if path.parts[0] != "solvers":
            used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            assert used & names <= known and not re.search(r"\.own\.\w", text), path


def test_the_papers_folder_reads_no_switch_of_a_refinement(trees):
    for path, tree in trees.items():
        read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert path.parts[0] != "csa" or not read & {*REFINEMENTS, "own", "normalization"}, path


def test_every_folder_has_its_place_and_its_tests():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {layer for layer in LAYERS if "." not in layer}
    assert all(list((ROOT / "tests" / name).rglob("test_*.py")) for name in folders)
