"""The digits over several seeds and batch sizes: ``python -m experiments.digits``.

Each run is the ``torch-hebb train`` command in a process of its own, timed with its imports.
Further arguments, such as ``--config=configs/demo.yaml``, are passed on to it.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(seed: int, batch_size: int, settings: list[str]) -> tuple[float, float]:
    """Return the test accuracy and the seconds of one run."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torch_hebb", "train", "--out", out]
        settings = [*settings, f"--seed_everything={seed}", f"--data.batch_size={batch_size}"]
        start = time.perf_counter()
        subprocess.run([*command, *settings], check=True, capture_output=True)
        seconds = time.perf_counter() - start
        return json.loads(Path(out, "metrics.json").read_text())["test_accuracy"], seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 4, 16, 64])
    args, settings = parser.parse_known_args()
    print("| Batch size | Test accuracy, mean | Least | Seconds a run |\n|---|---|---|---|")
    for size in args.batch_sizes:
        runs = [run(seed, size, settings) for seed in range(args.seeds)]
        accuracies, seconds = zip(*runs, strict=True)
        figures = f"{statistics.mean(accuracies):.3f} | {min(accuracies):.3f} | {max(seconds):.0f}"
        print(f"| {size} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
