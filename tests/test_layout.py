"""Imports point down the layers, and use only JAX's public names."""

import ast
import re

import pytest
from helpers import ROOT

PACKAGE = ROOT / "cosmiht_jax"
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.name[0] != "_"]


@pytest.fixture(scope="module")
def depth():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("\n## ")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def test_imports_point_one_way(depth):
    for path in MODULES:
        parts, text = path.relative_to(PACKAGE).with_suffix("").parts, path.read_text()
        assert "jax._src" not in text
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert depth[node.module.split(".")[0]] >= depth[parts[0]], (path, node.module)


def test_no_module_reaches_for_a_private_name_of_another():
    for path in MODULES:
        text = path.read_text()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute) and re.match(
                r"_(?!_|replace|asdict|fields)", node.attr
            ):
                own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                assert own or f"def {node.attr}(" in text, (path, node.attr)
