"""The code in the README and the manual runs and prints what they show, and their links hold.

`AUTOBIAS_WRITE_DOCS=1 pytest tests/test_docs.py` refreshes the outputs, and the pictures that a
page's code saves under the name by which the page shows them. Only then are the blocks marked
`<!-- slow -->` run.
"""

import os
import re
import shutil
import textwrap
import warnings
from pathlib import Path

import pytest

import autobias as ab
from tests.marks import slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IS_WRITING = "AUTOBIAS_WRITE_DOCS" in os.environ
LONG_PAGES = {
    "dependent-data",
    "empirical-likelihood",
    "higher-order",
    "indirect-inference",
    "random-effects",
    "survival",
    "tutorial-likelihood",
    "tutorial-separation",
}

EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
SLOW = "<!-- slow -->\n\n"
# These move with the processor.
VOLATILE = re.compile(r"check \S+\)|\d+ iterations|--+")


def words_and_numbers(output):
    output = VOLATILE.sub("", output)
    return NUMBER.sub("#", output).split(), list(map(float, NUMBER.findall(output)))


def print_warning(message, category, *_):
    if issubclass(category, ab.AutobiasWarning):
        print(textwrap.fill(f"AutobiasWarning: {message}", 100))


@pytest.mark.parametrize(
    "page",
    [
        slow(page) if page.stem in LONG_PAGES and not IS_WRITING else page
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
    ids=lambda page: page.stem,
)
def test_code_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    assert "import autobias as ab" in page.read_text()

    def run(example):
        code, shown = example.groups()
        if example.string.endswith(SLOW, 0, example.start()) and not IS_WRITING:
            compile(code, page.name, "exec")
            return example[0]
        with warnings.catch_warnings():
            # Our warnings are errors, unless the page shows them.
            if shown is not None:
                warnings.simplefilter("always", ab.AutobiasWarning)
                warnings.showwarning = print_warning
            exec(compile(code, page.name, "exec"), namespace)
        printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.MULTILINE)
        if shown is None:
            return example[0]
        if not IS_WRITING:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
            assert words == expected[0]
            assert numbers == pytest.approx(expected[1], rel=2e-3, abs=1e-8)
        return f"```python\n{code}```\n\n```text\n{printed}```\n"

    refreshed = EXAMPLE.sub(run, page.read_text())
    if IS_WRITING:
        page.write_text(refreshed)
        for link in PICTURE.findall(refreshed):
            shutil.copyfile(tmp_path / Path(link).name, page.parent / link)


def test_links_lead_to_files():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_reference_lists_every_public_name():
    paths = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(ab.__all__) <= {path.rpartition(".")[2] for path in paths}


def test_citation_names_this_version():
    assert f"\nversion: {ab.__version__}\n" in (ROOT / "CITATION.cff").read_text()
