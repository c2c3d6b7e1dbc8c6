"""The rules of docs/layout.md."""

import ast
import re
from pathlib import Path

import pytest
from shared import ROOT

import mocsa_jax

PACKAGE = Path(mocsa_jax.__file__).parent
FOLDERS = ["cli", "run", "simulators", "devices", "tracking", "core"]
FOLDERS += ["results", "problems", "local", "model", "workers"]
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.name[0] != "_"]


def depth(name):
    return FOLDERS.index(name) if name in FOLDERS else len(FOLDERS)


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
    exempt = {"control_flow.py", "devices/programs.py"}  # The second is never in a user's program.
    for path, tree in trees.items():
        direct = re.search(r"lax\.(fori_loop|while_loop|scan|cond|switch)\(", ast.unparse(tree))
        assert not direct or path.as_posix() in exempt, path


def test_every_folder_has_its_place_and_its_tests():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(FOLDERS)
    assert all(list((ROOT / "tests" / name).glob("test_*.py")) for name in folders)
