"""No files of the package import each other in a circle, not even for annotations."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_by(file, modules):
    package = name_of(file.parent / "__init__.py").split(".")
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            source = ".".join([*start, *filter(None, [node.module])])
            for each in node.names:
                yield f"{source}.{each.name}" if f"{source}.{each.name}" in modules else source


def test_the_files_can_be_put_in_an_order_in_which_each_imports_only_earlier_ones():
    modules = {name_of(file): file for file in (ROOT / "torch_hebb").rglob("*.py")}
    del modules["torch_hebb"]  # which loads each public name only when it is used
    graph = {
        name: {each for each in imported_by(file, modules) if each in modules and each != name}
        for name, file in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(modules)
