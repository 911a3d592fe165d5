"""The code in the README and the manual runs and prints what they show, and their links hold.

`AUTOBIAS_WRITE_DOCS=1 pytest tests/test_docs.py` refreshes the outputs.
"""

import os
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")
# These move with the processor.
VOLATILE = re.compile(r"check \S+\)|\d+ iterations|--+")


def words_and_numbers(output):
    output = VOLATILE.sub("", output)
    return NUMBER.sub("#", output).split(), list(map(float, NUMBER.findall(output)))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.stem
)
def test_code_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, is_writing = {}, "AUTOBIAS_WRITE_DOCS" in os.environ

    def run(example):
        code, shown = example.groups()
        exec(compile(code, page.name, "exec"), namespace)
        printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.MULTILINE)
        if shown is None:
            return example[0]
        if not is_writing:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
            assert words == expected[0]
            assert numbers == pytest.approx(expected[1], rel=2e-3, abs=1e-8)
        return f"```python\n{code}```\n\n```text\n{printed}```\n"

    refreshed = EXAMPLE.sub(run, page.read_text())
    assert "ab" in namespace
    if is_writing:
        page.write_text(refreshed)


def test_links_lead_to_files():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
