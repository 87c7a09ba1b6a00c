"""The work of the ``store`` command."""

import argparse
import warnings
from collections.abc import Sequence

from torch import Tensor
from tqdm import tqdm

from torch_hebb import _files
from torch_hebb._checks import check_count
from torch_hebb.cli.arguments.tables import table_options
from torch_hebb.data.patterns import Patterns, are_images, read_patterns
from torch_hebb.memory import file as memory_file
from torch_hebb.memory.recurrent import DilutedRecurrent
from torch_hebb.nn.activations import Sign
from torch_hebb.rules.energy_saving import EnergySaving

PATTERNS_KEY = "patterns"
"""Under this key, a memory file keeps the fields of the :class:`Patterns` that it was given."""

SMALL_STEPS = EnergySaving(rate=0.5, rectify=True)
"""Small steps end nearer to the least weights, whose basins are the widest."""
LARGE_STEPS = EnergySaving(rate=1.8, rectify=True)
"""Steps that overshoot tell very similar patterns apart far sooner."""
SMALL_STEP_CYCLES = 200

CYCLES_PER_CHECK = 20
MARGIN_SHARE = 0.8
"""Learning stops once every stability has reached this share of the margin."""
SPARSE_FROM = 0.9


def store_patterns(args: argparse.Namespace) -> None:
    if args.out.is_dir():
        raise IsADirectoryError(f"--out must name a new file, but {args.out} is a folder")
    _files.refuse_overwrite(args.out)
    cycles = check_count("--cycles", args.cycles)
    patterns = read_patterns(args.patterns, size=args.size, level=args.level, **table_options(args))
    count, neurons = patterns.spins.shape
    try:
        memory = DilutedRecurrent(
            neurons,
            dilution=args.dilution,
            sparse=args.dilution >= SPARSE_FROM,
            activation=Sign(),
            seed=args.seed,
        )
    except MemoryError as error:
        raise MemoryError(
            f"{neurons} neurons with all their synapses do not fit this machine; use a smaller "
            f"--size, or --dilution {max(1 - 1000 / neurons, SPARSE_FROM):.4g}"
        ) from error

    stored = (_learn(memory, patterns.spins, cycles) > 0).tolist()
    _files.save({**memory_file.contents(memory), PATTERNS_KEY: vars(patterns)}, args.out, "memory")

    kind = f"{neurons} neurons"
    if are_images(args.patterns):
        kind = "{} × {} black and white pixels".format(*patterns.shape)
    print(f"Stored {sum(stored)} of {count} patterns of {kind} in {args.out}.")
    _warn_of_repeats(patterns)
    if lost := [name for name, fits in zip(patterns.names, stored, strict=True) if not fits]:
        warnings.warn(
            f"{len(lost)} of {count} patterns did not fit, and will not be recalled exactly: "
            f"{_listed(lost)}. They are too many or too much alike; store fewer, give them more "
            "neurons or synapses, or raise --cycles.",
            stacklevel=1,
        )


def _learn(memory: DilutedRecurrent, spins: Tensor, cycles: int) -> Tensor:
    """Store the patterns, and return the least stability of each."""
    with tqdm(total=cycles, unit="cycle", leave=False, disable=None) as progress:
        for done in range(0, cycles, CYCLES_PER_CHECK):
            memory.hebbian = SMALL_STEPS if done < SMALL_STEP_CYCLES else LARGE_STEPS
            memory.store(spins, min(CYCLES_PER_CHECK, cycles - done))
            least = memory.stability(spins).amin(1)
            progress.set_postfix(stored=int((least > 0).sum()), refresh=False)
            progress.update(min(CYCLES_PER_CHECK, cycles - done))
            if least.min() >= MARGIN_SHARE * SMALL_STEPS.margin:
                break
    memory.hebbian = SMALL_STEPS
    return least


def _warn_of_repeats(patterns: Patterns) -> None:
    first: dict[int, str] = {}
    repeats = []
    kinds = patterns.spins.unique(dim=0, return_inverse=True)[1].tolist()
    for name, kind in zip(patterns.names, kinds, strict=True):
        if first.setdefault(kind, name) != name:
            repeats.append(f"{name} = {first[kind]}")
    if repeats:
        cure = "" if patterns.level is None else "; another --level may tell them apart"
        warnings.warn(f"some patterns are the same: {_listed(repeats)}{cure}", stacklevel=1)


def _listed(names: Sequence[str], most: int = 200) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
