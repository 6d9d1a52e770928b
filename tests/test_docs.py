"""Runs every `python` block of the manual, in order, with one namespace for each page."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxmisspec as jm

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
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


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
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


def test_every_public_name_is_in_the_reference():
    listed = set(
        re.findall(r"^::: jaxmisspec\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    )
    assert listed >= set(jm.__all__)
