"""The manual's snippets run, its links lead somewhere, and its reference and gallery are whole."""

import re
from operator import attrgetter
from pathlib import Path

import pytest

import torch_enz as te

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
MODULES = [te, te.analysis, te.baselines, te.operators, te.penalties, te.plots]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


SNIPPETS = {f"{page.name}:{i}": code for page in PAGES if page != TUTORIAL for i, code in enumerate(snippets(page))}


@pytest.mark.parametrize("code", SNIPPETS.values(), ids=SNIPPETS)
def test_snippet_runs(code, tmp_path, monkeypatch):
    for extra in ("sklearn", "deepinv"):
        if extra in code:
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.slow
def test_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    pytest.importorskip("sklearn")
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets(TUTORIAL)), names := {})
    names["plt"].close("all")

    pictures = re.findall(r"\(figures/(.*?)\)", TUTORIAL.read_text("utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(pictures)
    assert names["counts"]["no term"][-1] < 1.1 and names["counts"]["at least 4"][-1] == pytest.approx(4, rel=0.1)
    assert [int(kept.sum()) for kept, _ in names["runs"].values()] == [8, 8]
    assert names["runs"]["entropy"][1] > 0.8
    errors = {name: estimate.dist(names["x"]) / names["x"].norm() for name, estimate in names["estimates"].items()}
    assert errors["recover"] < 0.02 < errors["Lasso"]
    assert names["result"].converged and not names["failure"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_reference_names_everything_public(module):
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    documented = [attrgetter(name)(te) for name in listed if not name.startswith("interop")]
    public = {name: getattr(module, name) for name in module.__all__}
    assert [name for name, value in public.items() if callable(value) and value not in documented] == []


def test_gallery_has_every_example():
    linked = re.findall(r"\]\(\.\./(examples/.*?)\)", (ROOT / "docs/gallery.md").read_text("utf-8"))
    scripts = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("examples/**/*.py") if path.stem != "common"]
    assert sorted(linked) == sorted(scripts)
