"""Run each row of the table through `torch-hebb train`, and print the table.

Finished runs under --out are reused, so the command can be stopped and started again. It needs a
POSIX system, which reports the time and memory of a child process.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = {"mnist": "MNIST", "fashion_mnist": "FashionMNIST"}
ROWS = {
    "recipe": [],
    "wide": ["--model.features.conv.out_channels=512"],
    "random-filters": ["--model.stages={pool: 0}"],
    # Unrectified, every sample of a batch pulls on the weights, and the recipes' rates diverge.
    "rule-as-printed": [
        "--model.hebbian.rectify=false",
        "--model.hebbian.rate=0.1",
        "--model.anti_hebbian.rate=0.3",
    ],
    "dilution-0.5": ["--model.dilution=0.5"],
    "dilution-0.9": ["--model.dilution=0.9"],
    "backprop": [],
}

WIDE_WINNERS = {"mnist": 8, "fashion_mnist": 12}
"""Twice the recipe's, for twice its filters."""

Run = dict[str, float]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.images", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/images"))
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--data", nargs="+", choices=list(DATA), default=list(DATA))
    parser.add_argument("--seeds", type=int, default=3, help="of the recipe and its wide form")
    parser.add_argument("--other-seeds", type=int, default=1, help="of each other row")
    args = parser.parse_args()

    print("| Row | Data | Test accuracy, % | Seeds | Wall, s | CPU, s | Memory, GB |")
    print("|---|---|---|---|---|---|---|")
    for row in args.rows:
        for data in args.data:
            seeds = range(args.seeds if row in ("recipe", "wide") else args.other_seeds)
            runs = [measure(row, data, seed, args.out.resolve()) for seed in seeds]
            print("|", " | ".join([row, DATA[data], *summary(runs)]), "|", flush=True)


def measure(row: str, data: str, seed: int, out: Path) -> Run:
    """The metrics, time and peak memory of one run, imports and test included."""
    folder = out / f"{data}-{row}-{seed}"
    record = folder / "measured.json"
    if record.exists():
        return json.loads(record.read_text())
    shutil.rmtree(folder, ignore_errors=True)  # a run that was stopped
    if row == "backprop":
        config = Path(__file__).with_name("backprop.yaml")
        settings = [f"--config={config}", f"--data=torch_hebb.lightning.{DATA[data]}"]
    else:
        settings = [f"--config=configs/{data}.yaml", *ROWS[row]]
    if row == "wide":
        settings.append(f"--model.features.conv.activation.k={WIDE_WINNERS[data]}")
    command = [sys.executable, "-m", "torch_hebb", "train", *settings]
    command += [f"--seed_everything={seed}", f"--out={folder}"]

    start = time.perf_counter()
    with subprocess.Popen(command, cwd=ROOT, stdout=sys.stderr) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"this run failed: {' '.join(command)}")
    run = json.loads((folder / "metrics.json").read_text()) | {
        "wall": time.perf_counter() - start,
        "cpu": usage.ru_utime + usage.ru_stime,
        "memory": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }
    record.write_text(json.dumps(run, indent=2))
    return run


def summary(runs: list[Run]) -> list[str]:
    """Mean accuracy with that of each seed, mean times, and the largest memory."""
    scores = [100 * run["test_accuracy"] for run in runs]
    each = f" ({', '.join(f'{score:.2f}' for score in scores)})" if len(runs) > 1 else ""
    return [
        f"{statistics.mean(scores):.2f}{each}",
        str(len(runs)),
        *(f"{statistics.mean(run[kind] for run in runs):.0f}" for kind in ("wall", "cpu")),
        f"{max(run['memory'] for run in runs):.1f}",
    ]


if __name__ == "__main__":
    main()
