"""The examples in the README and the manual run, and print what the pages say."""

import re
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

from masked_reliability.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        elif language == "text":
            assert capsys.readouterr().out.split() == block.split()
        for line in re.findall("^masked-reliability (.*)", block, re.MULTILINE):
            result = CliRunner().invoke(main, line, catch_exceptions=False)
            assert result.exit_code == 0, result.output
    pyplot.close("all")
    assert not capsys.readouterr().out
    for target in re.findall(r"\]\((?!https://)([^)#]+)", text):
        assert (page.parent / target).exists()
