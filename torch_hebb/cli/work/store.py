"""The work of the ``store`` command."""

import argparse

from torch import Tensor
from tqdm import tqdm

from torch_hebb import _files
from torch_hebb._checks import check_count
from torch_hebb.cli.arguments import table_options
from torch_hebb.data.image_files import are_images
from torch_hebb.data.messages import note, some
from torch_hebb.data.patterns import read_patterns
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


def run(args: argparse.Namespace) -> None:
    """Store the patterns, and name those that repeat or do not fit."""
    if args.out.is_dir():
        raise IsADirectoryError(f"--out must name a new file, but {args.out} is a folder")
    _files.refuse_overwrite(args.out)
    cycles = check_count("--cycles", args.cycles)
    patterns = read_patterns(args.patterns, size=args.size, level=args.level, **table_options(args))
    (count, neurons), spins, names = patterns.spins.shape, patterns.spins, patterns.names
    wiring = {"dilution": args.dilution, "sparse": args.dilution >= SPARSE_FROM}
    try:
        memory = DilutedRecurrent(neurons, activation=Sign(), seed=args.seed, **wiring)
    except MemoryError as error:
        raise MemoryError(
            f"{neurons} neurons with all their synapses do not fit this machine; use a smaller "
            f"--size, or --dilution {max(1 - 1000 / neurons, SPARSE_FROM):.4g}"
        ) from error

    stored = (_learn(memory, spins, cycles) > 0).tolist()
    _files.save({**memory_file.contents(memory), PATTERNS_KEY: vars(patterns)}, args.out, "memory")

    pixels = f"{' × '.join(map(str, patterns.shape))} black and white pixels"
    kind = pixels if are_images(args.patterns) else f"{neurons} neurons"
    print(f"Stored {sum(stored)} of {count} patterns of {kind} in {args.out}.")
    first: dict[bytes, str] = {}
    twins = [first.setdefault(spins[n].numpy().tobytes(), name) for n, name in enumerate(names)]
    if repeats := [f"{a} = {b}" for a, b in zip(names, twins, strict=True) if a != b]:
        cure = "" if patterns.level is None else "; another --level may tell them apart"
        note(f"some patterns are the same: {some(repeats, 200)}{cure}")
    if lost := [name for name, fits in zip(names, stored, strict=True) if not fits]:
        note(
            f"{len(lost)} of {count} patterns did not fit, and will not be recalled exactly: "
            f"{some(lost, 200)}. They are too many or too much alike; store fewer, give them more "
            "neurons or synapses, or raise --cycles."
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
