"""The manual's snippets run, its links lead somewhere, and its reference is whole."""

import re
from pathlib import Path

import pytest

import torch_enz as te

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    f"{page.name}:{i}": code
    for page in PAGES
    for i, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("code", SNIPPETS.values(), ids=SNIPPETS)
def test_snippet_runs(code, tmp_path, monkeypatch):
    for extra in ("sklearn", "deepinv"):
        if extra in code:
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [te, te.analysis, te.baselines, te.operators, te.plots], ids=lambda m: m.__name__)
def test_reference_names_everything_public(module):
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
