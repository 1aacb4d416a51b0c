"""Imports go one way."""

import ast

from processes import ROOT

LAYERS = ["reference", "mesh", "space", "symbolic", "assembly", "conditions", "solvers", "cli"]


def test_each_layer_imports_only_from_those_before_it():
    assert {path.parent.name for path in ROOT.glob("basix_alfeld/*/*.py")} == set(LAYERS)
    for path in ROOT.glob("basix_alfeld/*/*.py"):
        later = LAYERS[LAYERS.index(path.parent.name) :]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert (node.module or "").split(".")[0] not in later, path
