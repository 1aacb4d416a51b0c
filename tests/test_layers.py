"""Imports go one way."""

import ast
from importlib.util import resolve_name

import pytest
from processes import ROOT

LAYERS = {
    "basix_alfeld": """reference parallel mesh space symbolic assembly conditions assemblers
        solvers output cli""",
    "basix_alfeld.solvers": """errors report petsc accuracy multigrid equations preconditioner
        verdict common linear nonlinear eigen""",
}


@pytest.mark.parametrize("package", LAYERS)
def test_each_layer_imports_only_from_those_before_it(package):
    folder, layers = ROOT / package.replace(".", "/"), LAYERS[package].split()
    assert {path.parent.name for path in folder.glob("*/*.py")} <= set(layers)
    for path in set(folder.rglob("*.py")) - {folder / "__init__.py", folder / "__main__.py"}:
        own = path.relative_to(folder).with_suffix("").parts[0]
        # A module that is no layer serves them all, and so may import from none.
        later = layers[layers.index(own) + 1 :] if own in layers else layers
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                parent = ".".join(path.relative_to(ROOT).parts[:-1])
                target = resolve_name("." * node.level + (node.module or ""), parent)
                assert target.removeprefix(f"{package}.").split(".")[0] not in later, path
