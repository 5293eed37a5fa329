import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import piezoembed as pe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCE = Path(pe.__file__).parent
RUNNABLE = [
    *("models", "updating", "response", "losses", "loads", "scripting", "batch", "solving"),
    *("meshes", "circuits", "fields"),
]
WITH_JOBS = ["measurements", "updating", "meshes", "materials", "decks", "archives", "matrices"]


@pytest.fixture
def plain_printing():
    """pyYeti changes NumPy's print options when another test imports it."""
    with np.printoptions(legacy=False):
        yield


@pytest.mark.slow
def test_examples_in_docstrings(plain_printing):
    names = [module.name for module in pkgutil.walk_packages(pe.__path__, "piezoembed.")]
    results = [
        doctest.testmod(importlib.import_module(name))
        for name in ["piezoembed", *names]
        if not name.endswith(".worker")  # runs under the cluster's Python
    ]
    assert sum(one.attempted for one in results) > 10
    assert not sum(one.failed for one in results)


def test_the_generated_pages_are_current():
    pages = runpy.run_path(ROOT / "docs/generate.py")["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert not stale, "run: python docs/generate.py"


def code_blocks(page):
    """Each one's language, the file that it stands for if it names one, and its text."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", RUNNABLE)
def test_the_examples_on_a_page_run(name, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("example", "cube")
    cli("example", "cantilever")
    blocks, variables = code_blocks(ROOT / "docs" / f"{name}.md"), {}
    assert {"sh", "python"} & {language for language, _, _ in blocks}
    for language, file, text in blocks:
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "python":
            exec(text, variables)
        elif language == "sh":
            for program, *arguments in map(shlex.split, text.splitlines()):
                outcome = cli(*arguments)
                assert (program, outcome.status) == ("piezoembed", 0), outcome.err
                assert "warning (" not in outcome.out + outcome.err


def test_the_python_in_the_readme_runs(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("example", "cube")
    exec("".join(text for kind, _, text in code_blocks(PAGES[0]) if kind == "python"), {})
    assert pe.certify(pe.load("model.h5")).after_hz == pytest.approx([66560, 88010], rel=1e-4)


@pytest.mark.parametrize("name", WITH_JOBS)
def test_the_tables_on_a_page_make_a_job(name):
    beam = tomllib.loads(code_blocks(ROOT / "docs/models.md")[1][2])
    texts = [text for kind, _, text in code_blocks(ROOT / "docs" / f"{name}.md") if kind == "toml"]
    assert texts
    for tables in map(tomllib.loads, texts):
        pe.Job(**(tables if tables.keys() & {"deck", "matrices"} else beam | tables))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_names_exist(page):
    text = page.read_text("utf-8")
    for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{link} has no heading for #{anchor}"
    assert set(re.findall(r"\bpe\.(\w+)", text)) <= set(pe.__all__)


def test_the_contents_list_every_page():
    listed = re.findall(r"\]\(([\w-]+\.md)", (ROOT / "docs/README.md").read_text("utf-8"))
    assert {page.name for page in PAGES} == {"README.md", *listed}


def test_the_pages_that_the_source_names_exist():
    for file in SOURCE.rglob("*.py"):
        for page in re.findall(r"docs/[\w-]+\.md", file.read_text("utf-8")):
            assert (ROOT / page).exists(), file


@pytest.mark.parametrize("name", ["architecture", "solvers", "saved-model", "method"])
def test_the_modules_that_a_page_names_exist(name):
    for path in re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / f"{name}.md").read_text("utf-8")):
        assert (SOURCE / path).exists() or (ROOT / path).exists(), path


def test_every_kind_of_warning_is_explained():
    code = "".join(file.read_text("utf-8") for file in SOURCE.rglob("*.py"))
    given = re.findall(r'\b(?:warn|RunWarning)\(\s*"(\w+)"', code)
    cells = re.findall(r"^\| `[^|]*", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert set(re.findall(r"\w+", " ".join(cells))) == set(given)
