"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

from particles_backward import tracing
from tests.mutants import MUTANTS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "particles_backward"
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.glob("*/**/*.py")
}

# Those of named tuples, and what NumPy, `particles` and Python give no other name.
FOREIGN = {"_asdict", "_replace", "_fields", "_getframe", "_current_frames"}
FOREIGN |= {"_seed_seq", "_bit_generator"}
# The one way to a list of `particles`, and two uses beside the class that owns them.
EXCEPTIONS = {("forward", "_collectors"), ("series", "_series"), ("timed", "_array")}


def layers():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| `([\w/]+)/`", text, re.MULTILINE)
    return [tuple(row.split("/")) for row in rows]


def imports(module):
    """Yield the module and the name of all that a module imports from the package."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            path = (
                *module[: -node.level],
                *filter(None, (node.module or "").split(".")),
            )
            for alias in node.names:
                places = [(*path, alias.name), path, (*path, "__init__")]
                yield next(place for place in places if place in TREES), alias.name


def test_imports_go_down_the_table_and_make_no_circle():
    order = layers()

    def row(module):
        return order.index(max((k for k in order if module[: len(k)] == k), key=len))

    graph = {module: {other for other, _ in imports(module)} for module in TREES}
    modules = [module for module in TREES if module[1:] != ("__init__",)]
    assert set(map(row, modules)) == set(range(len(order)))
    assert [(a, b) for a in modules for b in graph[a] if row(b) < row(a)] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_private_names_stay_private():
    found = []
    for path, tree in TREES.items():
        module = path[-1]
        found += [(module, name) for _, name in imports(path)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                found.append((module, node.attr))
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
                owner, name = node.args[:2]
                if isinstance(name, ast.Constant) and ast.unparse(owner) != "self":
                    found.append((module, name.value))
    private = {pair for pair in found if re.match("_[a-zA-Z]", pair[1])}
    assert {pair for pair in private if pair[1] not in FOREIGN} == EXCEPTIONS


def test_the_tracer_is_used_through_its_front_door():
    outside = [module for module in TREES if module[0] != "tracing"]
    used = {pair for m in outside for pair in imports(m) if pair[0][0] == "tracing"}
    assert {module[1] for module, _ in used} == {"__init__", "program"}
    names = {name for module, name in used if module[1] == "__init__"}
    assert names == set(tracing.__all__)
    nodes = [node for module in outside for node in ast.walk(TREES[module])]
    assert not any(getattr(node, "attr", None) == "tape" for node in nodes)


def test_every_mutant_still_has_its_line():
    for name, (source, right, *_) in MUTANTS.items():
        assert (PACKAGE / source).read_text("utf-8").count(right) == 1, name
