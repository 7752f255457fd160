"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import ddlayers

PACKAGE = Path(ddlayers.__file__).parent
#: Each may import only itself and those before it.
ORDER = [
    *("checks", "nr", "kernels", "grid", "channel", "coding", "sequential", "estimation"),
    *("prediction", "detection", "tracking", "pusch", "layers", "sim", "sweeps", "paper", "cli"),
]


def imports():
    graph = {}
    for path in PACKAGE.glob("*/**/*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        module = parts[:-1] if parts[-1] == "__init__" else parts
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                graph[module] |= {base, *((*base, name.name) for name in node.names)}
    return {module: used & graph.keys() for module, used in graph.items()}


def test_no_folder_imports_a_later_one():
    pairs = [(module, other) for module, used in imports().items() for other in used]
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if ORDER.index(a[0]) < ORDER.index(b[0])] == []


def test_no_modules_import_each_other():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_tracker_does_not_import_the_papers_receiver():
    for module, used in imports().items():
        if module[0] in ("estimation", "prediction", "detection", "tracking", "pusch"):
            assert "sequential" not in {other[0] for other in used}, module


def test_the_tests_have_the_folders_of_the_source():
    def folders(root, pattern):
        return {path.parent.relative_to(root) for path in root.rglob(pattern)}

    assert folders(Path(__file__).parent, "test_*.py") == folders(PACKAGE, "*.py")
