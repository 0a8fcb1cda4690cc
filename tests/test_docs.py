"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import pyfmi_ctl as fc

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def code_of(name):
    return "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize("name", [name for name in PAGES if code_of(name)])
def test_examples_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, report = {}, fc.Report("")
    exec(code_of(name), namespace)
    namespace.get("experiment", lambda report: None)(report)
    assert capsys.readouterr().out or len(report)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
