"""The work of the ``recall`` command."""

import argparse
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torch_hebb import _files
from torch_hebb._checks import check_number
from torch_hebb.cli.arguments import table_options
from torch_hebb.cli.work.store import PATTERNS_KEY
from torch_hebb.data.deep_images import check_range
from torch_hebb.data.image_files import are_images
from torch_hebb.data.patterns import CODINGS, Patterns, read_cues
from torch_hebb.data.tables import write_table
from torch_hebb.functional.coding import Coding
from torch_hebb.functional.dynamics import Ending
from torch_hebb.functional.patterns import flip_bits
from torch_hebb.memory import file as memory_file
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import firing_level_of
from torch_hebb.plots.memory import recall_figure

ENDINGS = {Ending.FIXED_POINT: "fixed point", Ending.CYCLE: "cycle", Ending.CAP: "still moving"}


def run(args: argparse.Namespace) -> None:
    """Let each cue settle, and write where it ended."""
    outputs = _outputs(args)
    memory, stored = _load(args.memory)
    stored = replace(stored, value_range=args.value_range or stored.value_range)
    cues = read_cues(args.cues, stored, **table_options(args))
    share, rng = check_number("--flip", args.flip, 0, 1), torch.Generator().manual_seed(args.seed)
    spins = flip_bits(cues.spins.float(), share, coding=Coding.BIPOLAR, exact=True, generator=rng)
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
    originals, names, wrong = None, [""] * len(spins), [""] * len(spins)
    summary = f"{int((recall.period == 1).sum())} of {len(spins)} cues reached a fixed point"
    if len(stored.spins):
        nearest = (results @ stored.spins.float().T).argmax(1)
        originals = stored.spins[nearest]
        wrong = (results != originals).sum(1).tolist()
        names = [stored.names[k] for k in nearest.tolist()]
        summary += f", and {(results == originals).all(1).sum()} ended exactly on a stored pattern"

    if "results" in outputs and outputs["results"].suffix.lower() == ".csv":
        write_table(outputs["results"], stored.write(firing).flatten(1).tolist())
    elif "results" in outputs:
        with _files.atomic_path(outputs["results"]) as scratch, scratch.open("wb") as file:
            np.save(file, stored.write(firing).numpy())
    for n, name in enumerate(cues.names if "images" in outputs else (), 1):  # names may repeat
        path = outputs["images"] / f"{n:0{len(str(len(firing)))}}-{Path(name).stem}.png"
        with _files.atomic_path(path) as scratch:
            Image.fromarray(255 * firing[n - 1].view(cues.shape).byte().numpy()).save(scratch)
    if "report" in outputs:
        endings = [ENDINGS[ending] for ending in recall.ending.tolist()]
        rows = zip(cues.names, endings, recall.steps.tolist(), names, wrong, strict=True)
        write_table(outputs["report"], rows, ["cue", "ending", "steps", "original", "wrong_bits"])
    shape = stored.shape if len(stored.shape) == 2 else None
    with _files.atomic_path(outputs["picture"]) as scratch:
        recall_figure(spins, results, originals, shape=shape).savefig(scratch, dpi=120)
    print(f"{summary}.\nWrote {', '.join(map(str, outputs.values()))}.")


def _outputs(args: argparse.Namespace) -> dict[str, Path]:
    """Return the path of each output, none of which may exist yet."""
    _files.refuse_overwrite(out := args.out)
    suffix = "" if out.is_dir() else out.suffix.lower()
    if suffix in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        return {"picture": out}
    if suffix in (".npy", ".csv"):
        _files.refuse_overwrite(picture := out.with_name(f"{out.name}.png"))
        return {"results": out, "picture": picture}
    images = {"images": "images"} if are_images(args.cues) else {}
    table = "recalled.npy" if images or args.cues[0].suffix.lower() == ".npy" else "recalled.csv"
    names = {"results": table, **images, "report": "report.csv", "picture": "recall.png"}
    return {purpose: out / name for purpose, name in names.items()}


def _load(path: Path) -> tuple[DilutedRecurrent, Patterns]:
    content = _files.load(path, "memory")
    memory = memory_file.rebuild(content, path)
    neurons = memory.in_features
    if PATTERNS_KEY not in content:
        return memory, Patterns(torch.empty(0, neurons), [], (neurons,), str(memory.coding), None)
    with suppress(AttributeError, TypeError, ValueError):
        stored = Patterns(**content[PATTERNS_KEY])
        sound = stored.spins.shape == (len(stored.names), neurons) and stored.coding in CODINGS
        check_range(stored.value_range)
        sound = sound and all(isinstance(name, str) for name in stored.columns)
        if sound and math.prod(stored.shape) == neurons:
            return memory, stored
    raise ValueError(f"the patterns in {path} are damaged; store them again")
