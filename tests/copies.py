"""Copies of the library's own files, as a user would have them: with public imports only."""

import ast
import importlib
import inspect
from types import SimpleNamespace

PUBLIC = "torch_hebb", "torch_hebb.rules", "torch_hebb.learning.credit"


def copy_of(piece):
    """Run the file that defines a class anew, and take each of our names from a public place."""
    tree = ast.parse(inspect.getsource(inspect.getmodule(piece)))
    namespace = {"__name__": __name__}
    for statement in list(tree.body):
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("torch_hebb"):
            tree.body.remove(statement)
            namespace |= {each.name: public(each.name) for each in statement.names}
    assert "torch_hebb" not in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    exec(compile(tree, "copy.py", "exec"), namespace)
    return SimpleNamespace(**namespace)


def public(name):
    homes = [home for home in map(importlib.import_module, PUBLIC) if name in home.__all__]
    assert homes, f"{name} is not public"
    return getattr(homes[0], name)
