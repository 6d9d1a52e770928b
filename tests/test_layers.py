"""Imports go one way: a part may use only the parts before it."""

import ast
from pathlib import Path

import jaxmisspec

LAYERS = [
    "_core",
    "_filtering",
    "_residuals",
    "_diagnosis",
    "_correction",
    "_study",
    "theory",
    "models",
    "plot",
    "_cli",
]


def test_no_part_imports_a_later_one():
    package = Path(jaxmisspec.__file__).parent
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    for path in package.glob("*/**/*.py"):
        parts = path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                later = set(targets) & set(LAYERS[LAYERS.index(parts[0]) + 1 :])
                assert not later, f"{'/'.join(parts)} imports {later}"
