"""The benchmarks' commands resolve, and the benchmarks stand without the tests."""

import ast
import importlib.util
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
RELEASED = {
    "accuracy": "",
    "calibration": "--replications",
    "emps": "",
    "figures": "--directory",
    "heston_paper": "--runs",
    "heston_prices": "--published --cases",
    "heston_speed": "",
    "heston_spx": "",
    "monitoring": "--alarms --changes",
    "nile": "",
    "paper": "--quick --figures",
    "robustness": "--replications",
    "speed": "--quick",
    "study_speed": "--replications",
    "tanks": "",
    "theory_check": "--series",
    "vix": "",
    "well_log": "",
}


def script(module):
    """The file that `python -m` would run."""
    spec = importlib.util.find_spec(module)
    assert spec, f"python -m {module} finds nothing"
    return script(f"{module}.__main__") if spec.submodule_search_locations else Path(spec.origin)


def imported(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += ["" if node.level else node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {name.split(".")[0] for name in names}


@pytest.mark.parametrize(("name", "flags"), RELEASED.items())
def test_a_released_command_resolves_with_its_flags(name, flags):
    path = script(f"benchmarks.{name}")
    assert name in (path.stem, path.parent.name)
    assert all(f'"{word}"' in path.read_text("utf-8") for word in ["__main__", *flags.split()])
    # Under its short name, a script's relative import would look in the wrong package.
    assert path.stem == "__main__" or "" not in imported(path)


def test_the_manual_gives_each_script_its_full_name():
    text = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    modules = set(re.findall(r"-m (benchmarks(?:\.\w+)+)", text))
    assert modules
    for module in modules:
        assert script(module).with_suffix("").is_relative_to(ROOT.joinpath(*module.split("."))), module


def test_no_group_hides_the_standard_library():
    assert PathFinder.find_spec("statistics", [str(ROOT / "benchmarks"), *sys.path]).origin == (
        importlib.util.find_spec("statistics").origin
    )


def test_no_benchmark_imports_a_package_called_tests():
    assert [path for path in ROOT.glob("benchmarks/**/*.py") if "tests" in imported(path)] == []


def test_what_the_benchmarks_share_needs_no_pytest():
    assert [path for path in ROOT.glob("benchmarks/shared/*.py") if "pytest" in imported(path)] == []
