"""The manual's figures are those that the benchmarks stored, and its file names exist."""

import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "manual.py")))
every_page = pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)


@every_page
def test_a_page_shows_the_stored_results(page):
    text = page.read_text("utf-8")
    assert manual.rendered(text) == text, "Run: python -m benchmarks.manual"
    assert text.count("<!--") == 2 * len(manual.MARK.findall(text))


def test_each_stored_result_is_one_table_of_the_manual_and_names_its_commit():
    texts = "".join(page.read_text("utf-8") for page in manual.pages() if page.parent != ROOT)
    paths = sorted(manual.RESULTS.glob("*.json"))
    assert sorted(re.findall(r"<!-- table (\S+) -->", texts)) == sorted(p.stem for p in paths)
    for path in paths:
        assert re.fullmatch("[0-9a-f]{7}", json.loads(path.read_text("utf-8"))["commit"]), path


def test_an_edited_figure_is_put_right_and_a_missing_result_is_named():
    marked = "It is <!-- cell pusch.usual 1 2 -->{}<!-- end --> dB."
    stored = json.loads((manual.RESULTS / "pusch.usual.json").read_text("utf-8"))["table"][1][1]
    assert manual.rendered(marked.format("99")) == marked.format(stored)
    with pytest.raises(FileNotFoundError, match="python -m benchmarks.pusch unheard --publish"):
        manual.rendered("<!-- table pusch.unheard --><!-- end -->")


@every_page
def test_the_source_files_that_a_page_names_exist(page):
    names = re.findall(r"`(\w+(?:/\w+)+\.py)`", page.read_text("utf-8"))
    assert [n for n in names if not any((r / n).exists() for r in (ROOT, ROOT / "ddlayers"))] == []
