import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import piezoembed as pe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def plain_printing():
    """pyYeti changes NumPy's print options when another test imports it."""
    with np.printoptions(legacy=False):
        yield


def test_examples_in_docstrings(plain_printing):
    names = [module.name for module in pkgutil.walk_packages(pe.__path__, "piezoembed.")]
    results = [
        doctest.testmod(importlib.import_module(name))
        for name in ["piezoembed", *names]
        if not name.endswith(".worker")  # runs under the cluster's Python
    ]
    assert sum(one.attempted for one in results) > 10
    assert not sum(one.failed for one in results)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("example", "cube", "cube")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    exec("\n".join(blocks), {})
    assert pe.load("model.h5").update is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists()
    assert set(re.findall(r"\bpe\.(\w+)", text)) <= set(pe.__all__)
