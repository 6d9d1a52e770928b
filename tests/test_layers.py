"""Imports go one way: a package may use only the floors below its own."""

import ast
from pathlib import Path

import jaxmisspec

PACKAGE = Path(jaxmisspec.__file__).parent
FLOORS = [
    {"_base"},
    {"_xla", "_storage", "_report"},
    {"laws"},
    {"_kalman"},
    {"_model"},
    {"_data", "_quotes", "_conversion"},
    {"_particles"},
    {"_simulation", "_filtering"},
    {"_innovations"},
    {"_residuals"},
    {"_optimization", "_screening"},
    {"_terms"},
    {"_detection", "_monitoring", "_correction", "_validation"},
    {"_diagnosis"},
    {"_study", "theory", "models"},
    {"plot"},
    {"_cli"},
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names}


def test_no_package_imports_one_beside_or_above_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOOR_OF)
    for path in PACKAGE.glob("*/**/*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                wrong = {name for name in targets if FLOOR_OF.get(name, -1) >= FLOOR_OF[parts[0]]}
                assert not wrong, f"{'/'.join(parts)} imports {wrong}"
