"""Imports point down the table in docs/architecture.md, and use only JAX's public names."""

import ast
import re

from helpers import ROOT

PACKAGE = ROOT / "cosmiht_jax"


def test_imports_point_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("\n## ")[0]
    rows = [
        re.findall(r"`(\w+)`", line.split("|")[2]) for line in table.splitlines() if "| `" in line
    ]
    depth = {name: i for i, row in enumerate(rows) for name in row}
    for path in PACKAGE.rglob("*.py"):
        parts, text = path.relative_to(PACKAGE).with_suffix("").parts, path.read_text()
        assert "jax._src" not in text
        for node in ast.walk(ast.parse(text)):
            crosses = isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module
            if crosses and not parts[0].startswith("__"):
                assert depth[node.module.split(".")[0]] >= depth[parts[0]], (path, node.module)
