"""Random damage to bytes, to tensors and to nested values."""

import io
import math
import zipfile
from collections.abc import Callable
from random import Random
from typing import Any

import torch
from torch import Tensor

ODD_VALUES: list[Any] = [None, True, -1, 0, 1, 3, 10**5, 10**9, 2**70, 0.5, math.nan, math.inf]
ODD_VALUES += ["", "x", [], [0], [10**5, 10**5], {}, {"x": 1}]

TOKENS = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"#%'(),-./09:;E\xa0\xff"),
    b"\r\n",
    b"\xef\xbb\xbf",
]
TOKENS += [b"nan", b"1e999", b"9" * 400, b"2024-02-30", b"25:61", "−1".encode(), "٣²".encode()]


def damage_bytes(rng: Random, content: bytes) -> bytes:
    """Flip, insert, delete or repeat bytes in a few places, or cut the end off."""
    for _ in range(rng.randint(1, 3)):
        place, length = rng.randrange(len(content) + 1), rng.choice([1, 1, 2, 8, 40])
        head, tail = content[:place], content[place:]
        flipped = bytes(byte ^ 1 << rng.randrange(8) for byte in tail[:1]) + tail[1:]
        token = rng.choice(TOKENS)
        tails = (
            flipped,
            token + tail[len(token) :],
            token + tail,
            tail[length:],
            tail[:length] + tail,
        )
        content = head + rng.choices([*tails, b""], [8, 4, 2, 2, 2, 1])[0]
    return content


def damage_member(rng: Random, archive: bytes) -> bytes:
    """Damage one file inside a zip archive, and give it a checksum that matches."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(file, "w") as new:
        chosen = rng.choice(old.namelist())
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, damage_bytes(rng, content) if name == chosen else content)
    return file.getvalue()


def damage_tensor(rng: Random, tensor: Tensor) -> Tensor:
    """Change one of a tensor's values, or its shape, type or strides."""

    def poke() -> Tensor:
        flat = tensor.flatten().clone()
        floats = tensor.is_floating_point()
        value = rng.choice([math.nan, math.inf, 0, -1, 1e38] if floats else [-1, 0, 7, 2**30])
        if len(flat):
            flat[rng.randrange(len(flat))] = torch.tensor(value).to(flat.dtype)
        return flat.view(tensor.shape)

    kinds = [torch.bool, torch.int8, torch.int64, torch.float16, torch.float64, torch.complex64]
    changes: list[Callable[[], Tensor]] = [
        *[poke] * 4,
        lambda: tensor.flatten()[1:],
        lambda: tensor.flatten().flip(0).view(tensor.shape),
        lambda: tensor.unsqueeze(0),
        lambda: tensor.new_ones(()),
        lambda: tensor.new_zeros(1).expand(rng.choice([10**3, 10**9])),
        lambda: tensor.new_ones(()).expand(tensor.shape),
        lambda: tensor.to(rng.choice(kinds)),
    ]
    return rng.choice(changes)()


def damage_entry(rng: Random, content: Any) -> None:
    """Replace or remove one entry, at any depth of some dicts and lists."""
    entries, waiting = [], [content]
    while waiting:
        holder = waiting.pop()
        keys = list(holder) if isinstance(holder, dict) else range(len(holder))
        entries += [(holder, key) for key in keys]
        waiting += [holder[key] for key in keys if isinstance(holder[key], dict | list)]
    holder, key = rng.choice(entries)
    if rng.random() < 0.1:
        del holder[key]
    elif isinstance(holder[key], Tensor) and rng.random() < 0.9:
        holder[key] = damage_tensor(rng, holder[key])
    else:
        holder[key] = rng.choice(ODD_VALUES)
