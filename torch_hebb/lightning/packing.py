"""Plain values as a tensor, for a state dict: ddp_spawn hands the main process nothing else."""

import json
from typing import Any

import torch
from torch import Tensor


def packed(values: Any) -> Tensor:
    """Return plain values as the bytes of their JSON."""
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")


def unpacked(tensor: Tensor) -> Any:
    """Return the values that :func:`packed` was given."""
    return json.loads(bytes(tensor.to(torch.uint8).tolist()))
