"""The work of the ``recall`` command."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hebb import _files
from torch_hebb._checks import check_number
from torch_hebb.cli.arguments.tables import table_options
from torch_hebb.cli.work.store import PATTERNS_KEY
from torch_hebb.data.deep_images import check_range
from torch_hebb.data.patterns import CODINGS, Patterns, are_images, read_cues
from torch_hebb.data.tables import write_table
from torch_hebb.functional.coding import Coding
from torch_hebb.functional.dynamics import Ending, Recall
from torch_hebb.functional.patterns import flip_bits
from torch_hebb.memory import file as memory_file
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import firing_level_of
from torch_hebb.plots.memory import recall_figure

ENDINGS = {Ending.FIXED_POINT: "fixed point", Ending.CYCLE: "cycle", Ending.CAP: "still moving"}

Match = tuple[str, int | str]
"""The name of the stored pattern nearest to a result, and the bits in which they differ."""


def recall_cues(args: argparse.Namespace) -> None:
    outputs = _outputs(args)
    memory, stored = _load(args.memory)
    cues = read_cues(args.cues, stored, **table_options(args))
    spins = flip_bits(
        cues.spins.float(),
        check_number("--flip", args.flip, 0, 1),
        coding=Coding.BIPOLAR,
        exact=True,
        generator=torch.Generator().manual_seed(args.seed),
    )
    known = spins != 0
    if args.clamp and known.all():
        raise ValueError("--clamp would hold every neuron; leave the unknown cells of a cue empty")
    recall = memory.settle(
        memory.coding.encode((spins + 1) / 2),
        steps=args.steps,
        sequential=args.sequential,
        clamp=known if args.clamp else known.new_zeros(()),
    )
    firing = recall.states > firing_level_of(memory.activation)
    results = 2.0 * firing - 1

    # A library's memory file has no patterns, and then no original can be named.
    originals = None
    matches: list[Match] = [("", "")] * len(spins)
    summary = f"{int((recall.period == 1).sum())} of {len(spins)} cues reached a fixed point"
    if len(stored.spins):
        nearest = (results @ stored.spins.float().T).argmax(1)
        originals = stored.spins[nearest]
        wrong = (results != originals).sum(1).tolist()
        matches = [(stored.names[k], n) for k, n in zip(nearest.tolist(), wrong, strict=True)]
        summary += f", and {wrong.count(0)} ended exactly on a stored pattern"

    if "results" in outputs:
        _write_results(outputs["results"], stored.write(firing))
    if "images" in outputs:
        _write_images(outputs["images"], cues, firing)
    if "report" in outputs:
        _write_report(outputs["report"], cues, recall, matches)
    shape = stored.shape if len(stored.shape) == 2 else None
    with _files.atomic_path(outputs["picture"]) as scratch:
        recall_figure(spins, results, originals, shape=shape).savefig(scratch, dpi=120)
    print(f"{summary}.\nWrote {', '.join(map(str, outputs.values()))}.")


def _outputs(args: argparse.Namespace) -> dict[str, Path]:
    """Return the path of each output, none of which may exist yet."""
    out: Path = args.out
    _files.refuse_overwrite(out)
    suffix = "" if out.is_dir() else out.suffix.lower()
    if suffix in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        return {"picture": out}
    if suffix in (".npy", ".csv"):
        picture = out.with_name(f"{out.name}.png")
        _files.refuse_overwrite(picture)
        return {"results": out, "picture": picture}
    images = are_images(args.cues)
    table = "csv" if not images and args.cues[0].suffix.lower() != ".npy" else "npy"
    return {
        "results": out / f"recalled.{table}",
        **({"images": out / "images"} if images else {}),
        "report": out / "report.csv",
        "picture": out / "recall.png",
    }


def _load(path: Path) -> tuple[DilutedRecurrent, Patterns]:
    content = _files.load(path, "memory")
    memory = memory_file.rebuild(content, path)
    neurons = memory.in_features
    if PATTERNS_KEY not in content:
        return memory, Patterns(torch.empty(0, neurons), [], (neurons,), str(memory.coding), None)
    try:
        stored = Patterns(**content[PATTERNS_KEY])
        sound = stored.spins.shape == (len(stored.names), neurons) and stored.coding in CODINGS
        check_range(stored.value_range)
        sound = sound and all(isinstance(name, str) for name in stored.columns)
        if sound and math.prod(stored.shape) == neurons:
            return memory, stored
    except (AttributeError, TypeError, ValueError):
        pass
    raise ValueError(f"the patterns in {path} are damaged; store them again")


def _write_results(path: Path, results: Tensor) -> None:
    if path.suffix.lower() == ".csv":
        write_table(path, results.flatten(1).tolist())
        return
    with _files.atomic_path(path) as scratch, scratch.open("wb") as file:
        np.save(file, results.numpy())


def _write_images(folder: Path, cues: Patterns, firing: Tensor) -> None:
    """Write numbered files, since cues from different folders may share a name."""
    for number, (name, pixels) in enumerate(zip(cues.names, firing, strict=True), 1):
        path = folder / f"{number:0{len(str(len(firing)))}}-{Path(name).stem}.png"
        with _files.atomic_path(path) as scratch:
            Image.fromarray(255 * pixels.view(cues.shape).byte().numpy()).save(scratch)


def _write_report(path: Path, cues: Patterns, recall: Recall, matches: list[Match]) -> None:
    facts = zip(cues.names, recall.ending.tolist(), recall.steps.tolist(), matches, strict=True)
    rows = [[name, ENDINGS[ending], steps, *match] for name, ending, steps, match in facts]
    write_table(path, rows, ["cue", "ending", "steps", "original", "wrong_bits"])
