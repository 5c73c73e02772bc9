import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torch_enz

LAYERS = [
    {"_utils"},
    {"measures"},
    {"penalties", "operators"},
    {"_inverse"},
    {"recovery", "imaging"},
    {"training", "analysis", "baselines"},
    {"cli", "interop", "plots"},
]


def test_imports_run_one_way():
    root, rank = Path(torch_enz.__file__).parent, {name: i for i, names in enumerate(LAYERS) for name in names}
    imports = set()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module and parts[0] in rank:
                imports.add((parts[0], node.module.split(".")[0]))
    assert ("recovery", "penalties") in imports
    assert [(user, used) for user, used in imports if rank[used] >= rank[user]] == []


def test_no_modules_import_each_other_in_a_circle():
    root, imports = Path(torch_enz.__file__).parent, {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        tree = ast.parse(path.read_text("utf-8"))
        nodes = [node for top in tree.body if not isinstance(top, ast.If) for node in ast.walk(top)]  # not for types
        found = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.level and node.module]
        imports[parts] = {(*parts[: -node.level], *node.module.split(".")) for node in found}
    order = list(TopologicalSorter(imports).static_order())  # this raises an error on a circle
    assert order.index(("operators", "_base")) < order.index(("operators", "_convert"))


@pytest.mark.parametrize(("layer", "shared"), [("recovery", {"core"}), ("training", {"layers", "_hooks"})])
def test_the_folders_of_a_layer_share_only_its_base(layer, shared):
    root = Path(torch_enz.__file__).parent / layer
    imports = {
        node.module.split(".")[0]
        for path in root.glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(root).parts)
    }
    assert imports == shared
