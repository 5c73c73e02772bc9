"""The manual's snippets print what they say, its links lead somewhere, and its reference and gallery are whole."""

import re
import sys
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


NUMBER = r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?"


def check_claim(claim, printed):
    """A claim is the comment on a ``print``, up to a semicolon. Its quoted words must be printed.

    Its numbers must be those printed, to their last digit, or to a fifth after "about". After "with", more may be.
    """
    words, numbers = re.findall(r'"(.*?)"', claim), re.findall(NUMBER, claim)
    assert words or numbers, f"nothing says what is printed: {printed}"
    assert [word for word in words if word not in printed] == []
    found = [float(number) for number in re.findall(NUMBER, printed)]
    stated = [
        pytest.approx(float(number), rel=0.2 * ("about" in claim), abs=0.5 * 0.1 ** len(number.partition(".")[2]))
        for number in numbers
    ]
    assert all(number in found for number in stated) if "with" in claim or not numbers else found == stated, printed


def run(code):
    """Run a snippet, check each ``print``, and give the names that it made."""

    def checked_print(*values):
        comment = code.splitlines()[sys._getframe(1).f_lineno - 1].partition("  # ")[2]
        check_claim(comment.partition(";")[0], " ".join(map(str, values)))

    exec(code, names := {"print": checked_print})
    return names


@pytest.mark.parametrize(
    ("claim", "printed"),
    [("", "1"), ("4 and 20", "[4, 9, 20]"), ("about 10", "tensor(7.)"), ("2.05", "2.06"), ('"sparse"', "shrunk")],
)
def test_a_wrong_claim_is_noticed(claim, printed):
    with pytest.raises(AssertionError):
        check_claim(claim, printed)


@pytest.mark.parametrize("code", SNIPPETS.values(), ids=SNIPPETS)
def test_snippet_prints_what_it_says(code, tmp_path, monkeypatch):
    for extra in ("sklearn", "deepinv"):
        if extra in code:
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    run(code)


@pytest.mark.slow
def test_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    pytest.importorskip("sklearn")
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    names = run("\n".join(snippets(TUTORIAL)))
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


def test_the_architecture_page_matches_the_tree():
    """Each folder and each module that it names is there, and it leaves out no folder."""
    text, package = (ROOT / "docs/architecture.md").read_text("utf-8"), ROOT / "torch_enz"
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    paths = [
        path.as_posix() + "/" * path.is_dir() for top in ("torch_enz", "tests") for path in (ROOT / top).rglob("*")
    ]
    named = re.findall(r"`([\w/]+/|(?:[\w/]+/)?_[\w/]+|[\w/]+\.py)`", prose)
    wanted = [name if name.endswith(("/", ".py")) else f"{name}.py" for name in named]
    missing = [name for name in wanted if not any(path.endswith(f"/{name}") for path in paths)]
    assert len(wanted) > 40 and [name for name in missing if not (ROOT / name).exists()] == []
    folders = [path.parent.name for path in package.glob("*/**/__init__.py")]
    assert [name for name in folders if not re.search(rf"[`/]{name}/", prose)] == []
