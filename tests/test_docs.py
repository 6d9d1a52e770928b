"""Runs every `python` block of the manual, in order, with one namespace for each page.

A `text` block straight after one is its output, in which `...` stands for anything.
"""

import doctest
import inspect
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxmisspec as jm

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def _restore_settings():
    before = dict(jax.config.values)
    yield
    for name, value in before.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)


def assert_shows(shown, printed):
    """Word for word. The last digits of a fit differ among machines."""
    parts = (map(re.escape, re.split(NUMBER, " ".join(part.split()))) for part in shown.split("..."))
    found = re.fullmatch(".*?".join(f"({NUMBER})".join(part) for part in parts), " ".join(printed.split()))
    assert found, f"The manual shows\n{shown}\nbut the code prints\n{printed}"
    assert list(map(float, found.groups())) == pytest.approx(
        list(map(float, re.findall(NUMBER, shown))), rel=0.02
    )


def test_output_that_differs_is_noticed():
    assert_shows("It gains 10.1 ...\nat row 5.", "It gains 10.2 in all, at\nrow 5.")
    for printed in ("It gains 12 in all, at row 5.", "It loses 10.1 in all, at row 5."):
        with pytest.raises(AssertionError):
            assert_shows("It gains 10.1 ...\nat row 5.", printed)


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for peer in re.findall(r"^(?:from|import) (blackjax|control|filterpy)\b", text, re.MULTILINE):
        pytest.importorskip(peer)
        if peer == "blackjax":  # Its own code needs this.
            jax.config.update("jax_numpy_dtype_promotion", "standard")
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback point at the page's own line.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if block[2]:
            assert_shows(block[2], printed)


def test_every_public_name_is_in_the_reference():
    listed = set(
        re.findall(r"^::: jaxmisspec\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    )
    assert listed >= set(jm.__all__)


FUNCTIONS = {name: own for name in jm.__all__ if inspect.isfunction(own := getattr(jm, name))}


def test_each_function_says_what_it_returns_and_raises():
    for name, function in FUNCTIONS.items():
        assert "Raises:" in function.__doc__ and ("Returns:" in function.__doc__ or name == "save_state"), (
            name
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, own in FUNCTIONS.items() if ">>>" in own.__doc__])
def test_a_docstrings_example(name):
    test = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
