"""The library keeps to the public interfaces of torch and Lightning, but for a few listed names."""

import ast
import pkgutil
import re
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import torch_hebb as th

DELIBERATE = {
    "_apply": "the only way to take part in .to(), which state with a fixed type needs",
    "_load_from_state_dict": "torch's documented way to migrate or check a state dict",
    "_save_to_state_dict": "its counterpart, for state that is not simply a module's tensors",
    "_forward_hooks": "a compiled loop would skip hooks, and no public call lists them",
    "_forward_pre_hooks": "likewise",
    "_parameters": "torch's pruning and parametrizations swap the weight out, and we must see that",
    "_buffers": "likewise for the mask that pruning adds",
    "_modules": "a step walks a model's modules, and the public way takes a tenth of a small step",
    "_forward_hooks_with_kwargs": "convert moves a module's hooks, and no public call does",
    "_forward_hooks_always_called": "likewise",
    "_forward_pre_hooks_with_kwargs": "likewise",
    "_non_persistent_buffers_set": "no public call says which buffers of a module are saved",
    "_base": "a frozen bias is a view, and only its base can be frozen",
    "_neg_view": "the only view that reads and writes the negative of a threshold",
    "torch._neg_view": "the same",
    "torch.nn.Module._load_from_state_dict": "a layer's store calls it after its own checks",
    "torch._C": "only for the names below",
    "torch._C._are_functorch_transforms_active": "a layer must keep no state under vmap",
    "torch._C._current_graph_task_id": "the only sign that checkpointing is repeating a pass",
    "_version": "the only cheap sign that a user has edited a mask in place",
}
FOREIGN = re.compile(r"(torch|torchvision|nn|pl|lightning|pytorch_lightning)(\.\w+)*\._(?!_)\w+")


def private_names(*objects):
    return {name for each in objects for name in dir(each) if re.match(r"_[^_]", name)}


def private_uses(sources):
    """Return the private names of torch and Lightning that the sources use or override."""
    parameter = nn.Parameter(torch.zeros(1))
    inherited = private_names(pl.LightningModule(), pl.LightningDataModule(), torch.optim.Optimizer)
    others = private_names(parameter, torch.utils.data.DataLoader([0]), pl.Trainer)
    named, defined, paths = set(), set(), set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        match node:
            case ast.FunctionDef(name=name) | ast.Attribute(attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                named.add(name)
                paths.add(ast.unparse(node))
            case ast.Constant(value=str(name)):
                named.add(name)
            case ast.Import(names=aliases):
                paths.update(alias.name for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases):
                paths.update(f"{module}.{alias.name}" for alias in aliases)
    # A name that we define is our own, unless a base class has it too.
    found = inherited & (named | defined) | others & (named - defined)
    return found | {match[0] for path in paths if (match := FOREIGN.match(path))}


def test_the_source_uses_only_the_listed_private_names():
    sources = [path.read_text("utf-8") for path in Path(th.__file__).parent.rglob("*.py")]
    assert private_uses(sources) - set(DELIBERATE) == set()


def test_torch_still_has_the_listed_names():
    paths = {name for name in DELIBERATE if name.startswith("torch.")}
    assert set(DELIBERATE) - paths <= private_names(nn.Module(), torch.zeros(1))
    assert all(pkgutil.resolve_name(path) for path in paths)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("layer._forward_hooks", "_forward_hooks"),
        ("getattr(layer, '_backward_hooks')", "_backward_hooks"),
        ("def _call_impl(self): ...", "_call_impl"),
        ("weight._version", "_version"),
        ("torch._C.Generator", "torch._C"),
        ("from torch.utils import _pytree", "torch.utils._pytree"),
    ],
)
def test_a_private_name_is_found_however_it_is_reached(source, name):
    assert private_uses([source]) == {name}


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_torch_still_keeps_its_hooks_where_the_compiled_loop_looks(register):
    network = nn.Sequential(th.DilutedLinear(2, 2))
    pairs = torch.eye(2), torch.eye(2)
    assert th.TrialAndError(network, *pairs).compiled
    getattr(network[0], register)(lambda *_: None)
    assert not th.TrialAndError(network, *pairs).compiled
