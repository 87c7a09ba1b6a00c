"""The readers under test. A target returns whether its damaged input was accepted."""

import contextlib
import copy
import functools
import gzip
import io
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any
from unittest import mock

import numpy as np
import openpyxl
import torch
import yaml
from scipy.io import savemat

import torch_hebb as th
from experiments.fuzz.damage import damage_bytes, damage_entry, damage_member
from torch_hebb.cli import main
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.data import read_series, read_table
from torch_hebb.lightning import LabelledTable

TABLES = [
    "a,b,c\n1,2.5,3\n4,5.5,\n7,8.5,9\n-1,0.5,2e3\n",
    'time;"x; y";z\r\n01.02.2024 10:00;1,5;2\r\n01.02.2024 10:05;2,5;3\r\n01.02.2024 10:10;0;1',
    "# title\n\nday\tx\ty\n2024-01-01\t1 000\t5%\n2024-01-02\t2 000\t6%\n2024-01-03\t9\t7%\n",
    "0 1 0 1\n1 0 0 1\n1 1 0 0\n",
    "id,size,note,kind\n"
    + 'P1,1.5,"x, y",a\nP2,-999,z,b\nP3,2,#4,a\nP4,3,,b\n' * 2
    + "Total,7,,\n",
]


def archive(rng: Random, folder: Path) -> bool:
    """Damage the bytes of a memory file, which must then be refused or load unchanged."""
    memory, path = _memory(rng), folder / "memory.pt"
    th.save_memory(memory, path)
    path.write_bytes(damage_bytes(rng, path.read_bytes()))
    try:
        loaded = th.load_memory(path)
    except ValueError:
        return False
    _assert_same(loaded.state_dict(), memory.state_dict())
    return True


def memory_file(rng: Random, folder: Path) -> bool:
    """Damage the content of a memory file with valid checksums. What loads must be usable."""
    path, patterns = folder / "memory.pt", folder / "patterns.npy"
    np.save(patterns, np.random.default_rng(rng.getrandbits(32)).integers(2, size=(3, 4, 4)))
    dilution = rng.choice(["0", "0.9"])
    assert _command("store", patterns, "--cycles=2", f"--dilution={dilution}", f"--out={path}")
    content = torch.load(path, weights_only=True)
    damage_entry(rng, content)
    torch.save(content, path)
    with contextlib.suppress(ValueError):
        _use(th.load_memory(path))
    with mock.patch("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch()):
        return _command("recall", path, patterns, f"--out={folder / 'out'}")


def state_dict(rng: Random, folder: Path) -> bool:
    """Damage a layer's state. It must be refused with nothing changed, or leave a usable layer."""
    layer, other = _memory(rng), _memory(rng)
    state = dict(copy.deepcopy(layer if rng.random() < 0.6 else other).state_dict())
    if rng.random() < 0.3:
        header = json.loads(bytes(state["_extra_state"].tolist()))
        damage_entry(rng, header)
        state["_extra_state"] = torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8)
    else:
        damage_entry(rng, state)
    if rng.random() < 0.5:
        state = {key: value for key, value in state.items() if rng.random() < 0.7}
    before = copy.deepcopy(layer.state_dict())
    try:
        layer.load_state_dict(state, strict=False)
    except (ValueError, RuntimeError):
        _assert_same(layer.state_dict(), before)
        return False
    _use(layer)
    return True


def checkpoint(rng: Random, folder: Path) -> bool:
    """Damage the config or the state of a checkpoint, and evaluate it."""
    content = copy.deepcopy(_checkpoint())
    config = yaml.safe_load(content[CONFIG_KEY])
    damage_entry(rng, rng.choice([config["model"], config["data"], content["state_dict"], content]))
    if isinstance(content.get(CONFIG_KEY), str):
        content[CONFIG_KEY] = yaml.safe_dump(config, sort_keys=False)
    torch.save(content, folder / "last.ckpt")
    return _command("evaluate", folder / "last.ckpt")


def table(rng: Random, folder: Path) -> bool:
    """Damage a table in any of its formats, and read it as a table, a series or labelled rows."""
    if rng.random() < 0.5:
        suffix, content = rng.choice(_binary_tables())
    else:
        suffix, content = "csv", rng.choice(TABLES).encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
    inside = suffix in ("npz", "xlsx") and rng.random() < 0.7
    path = folder / f"table.{suffix}"
    path.write_bytes((damage_member if inside else damage_bytes)(rng, content))
    try:
        values = rng.choice([_numbers, _series, _inputs])(path)
    except ValueError as error:
        if path.name not in str(error):
            raise  # not one of our messages, which name the file
        return False
    assert not np.isinf(values).any(), "an infinite value was read"
    return True


def _numbers(path: Path) -> np.ndarray:
    return read_table(path).values


def _series(path: Path) -> np.ndarray:
    return read_series(path).values


def _inputs(path: Path) -> np.ndarray:
    with contextlib.redirect_stderr(io.StringIO()):
        (data := LabelledTable(path)).setup()
    return data.splits["train"][0][:].numpy()


TARGETS: dict[str, Callable[[Random, Path], bool]] = {
    target.__name__: target for target in (archive, memory_file, state_dict, checkpoint, table)
}


def _memory(rng: Random) -> th.DilutedRecurrent:
    memory = th.DilutedRecurrent(
        16,
        dilution=0.5,
        cost=rng.choice([None, torch.full((16, 16), 2.0)]),
        activation=th.Sign(),
        hebbian=rng.choice([th.rules.EnergySaving(), th.rules.BCM()]),
        excitatory=rng.choice([None, None, 0.8]),
        bounds=rng.choice([None, None, (torch.full((16, 16), -1.0), 1.0)]),
        sparse=rng.random() < 0.7,
        seed=rng.getrandbits(32),
    )
    memory.store(torch.eye(16, dtype=torch.bool)[:2])
    return memory


def _use(memory: th.DilutedRecurrent) -> None:
    """Recall and learn, where an index out of range would crash or raise."""
    assert memory.weight.isfinite().all()
    patterns = torch.eye(memory.in_features, dtype=torch.bool)
    assert memory.recall(patterns, steps=2).isfinite().all()
    if memory.hebbian is not None:
        with contextlib.suppress(th.DivergenceError):
            memory.store(patterns[:2], cycles=1)


def _assert_same(state: Any, expected: Any) -> None:
    torch.testing.assert_close(state, expected, rtol=0, atol=0)


def _command(*arguments: object) -> bool:
    """Run a command, which turns every refusal into a message, and return whether it succeeded."""
    silence = io.StringIO()
    with (
        contextlib.redirect_stdout(silence),
        contextlib.redirect_stderr(silence),
        mock.patch.dict(os.environ),
    ):
        return main([str(argument) for argument in arguments]) == 0


@functools.cache
def _binary_tables() -> list[tuple[str, bytes]]:
    values, book = np.arange(12.0).reshape(4, 3) ** 2, openpyxl.Workbook()
    for row in [["a", "b", "c"], *values.tolist()]:
        book.active.append(row)
    writers: list[tuple[str, Callable[[io.BytesIO], object]]] = [
        ("npy", lambda file: np.save(file, values)),
        ("npz", lambda file: np.savez(file, x=values)),
        ("mat", lambda file: savemat(file, {"x": values, "names": ["a", "b", "c"]})),
        ("xlsx", book.save),
        ("csv.gz", lambda file: file.write(gzip.compress(TABLES[0].encode(), mtime=0))),
    ]
    tables = []
    for suffix, write in writers:
        write(file := io.BytesIO())
        tables.append((suffix, file.getvalue()))
    return tables


@functools.cache
def _checkpoint() -> dict[str, Any]:
    small = ["hidden.out_features=300", "output.in_features=300"]
    options = ["--trainer.max_steps=2", *(f"--model.network.{option}" for option in small)]
    with tempfile.TemporaryDirectory() as folder:
        assert _command("train", *options, f"--out={folder}")
        return torch.load(Path(folder, "last.ckpt"), weights_only=True)
