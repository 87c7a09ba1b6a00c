"""A whole memory in one file, which is safe to open whoever wrote it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_hebb import _files, _stored
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import KWinners, Sign, Step, Tanh

ACTIVATIONS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "Step": (Step, ()),
    "Sign": (Sign, ()),
    "Tanh": (Tanh, ("gain",)),
    "KWinners": (KWinners, ("k", "above")),
    "nn.Tanh": (nn.Tanh, ()),
    "nn.Sigmoid": (nn.Sigmoid, ()),
}
"""The activations that a file may name, with their arguments. Nothing is imported by name."""

SETTINGS = ("offset", "noise", "bounds", "reduction", "sparse", "time_dim")
"""The arguments of the layer that its state dict does not hold."""


def save_memory(memory: DilutedRecurrent, path: _files.StrPath, *, overwrite: bool = False) -> None:
    """Save a memory to one file, for :func:`load_memory` and ``torch-hebb recall``.

    Args:
        memory: The layer, with its weights, rules and settings.
        path: The file to write. An interrupted call leaves no partial file.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> import tempfile
        >>> memory = DilutedRecurrent(8, dilution=0.5, activation=Sign())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_memory(memory, f"{folder}/memory.pt")
        ...     torch.equal(load_memory(f"{folder}/memory.pt").mask, memory.mask)
        True
    """
    if not overwrite and Path(path).exists():
        raise FileExistsError(f"{path} exists already; choose another path, or pass overwrite=True")
    _files.save(contents(memory), path, "memory")


def load_memory(path: _files.StrPath) -> DilutedRecurrent:
    """Load a memory that :func:`save_memory` or ``torch-hebb store`` wrote, onto the CPU.

    Raises:
        ValueError: The file is damaged, is of another kind, or is from a newer release.
    """
    return rebuild(_files.load(path, "memory"), path)


def contents(memory: DilutedRecurrent) -> dict[str, Any]:
    """Return the layer as tensors and plain values."""
    for name, (kind, arguments) in ACTIVATIONS.items():
        if type(memory.activation) is kind:
            return {
                "activation": name,
                "activation_arguments": {key: getattr(memory.activation, key) for key in arguments},
                "settings": {key: getattr(memory, key) for key in SETTINGS},
                "state": dict(memory.state_dict()),
            }
    raise ValueError(
        f"a memory file can hold the activations {', '.join(ACTIVATIONS)}, got "
        f"{memory.activation}; save the layer's state_dict() instead"
    )


def rebuild(content: Mapping[str, Any], source: _files.StrPath) -> DilutedRecurrent:
    """Return the layer that :func:`contents` described."""
    try:
        content = _stored.migrate("memory file", content, content.get(_stored.VERSION_KEY))
        kind, arguments = ACTIVATIONS[content["activation"]]
        state = content["state"]
        settings = {key: content["settings"][key] for key in SETTINGS}
        shape = (len(state["threshold"]),) * 2
        if not settings["sparse"] and state["weight"].shape != shape:
            raise ValueError("its weights and thresholds differ in size")
        memory = DilutedRecurrent(
            shape[0],
            mask=torch.empty(shape, dtype=torch.bool, layout=torch.sparse_coo, device="cpu"),
            activation=kind(**{key: content["activation_arguments"][key] for key in arguments}),
            seed=0,  # the stored state replaces it, and torch's global generator is left alone
            device="cpu",
            dtype=state["weight"].dtype,
            **settings,
        )
        memory.load_state_dict(state)
    except Exception as error:  # damaged content can fail with any type
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"cannot load the memory in {source}: {reason}") from error
    return memory
