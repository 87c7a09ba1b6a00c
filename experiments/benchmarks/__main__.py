"""Run the benchmarks, each in a process of its own, and print ratios measured side by side."""

import argparse
import os
import platform

import torch

from experiments.benchmarks._measure import isolated
from experiments.benchmarks._report import available, report
from torch_hebb.cli.console import tolerant_output


@tolerant_output()
def main() -> None:
    names = available()
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in names]:
        parser.error(f"no benchmark is called {unknown[0]!r}; choose from {', '.join(names)}")

    print(
        f"torch {torch.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores "
        f"({platform.machine()}, {torch.backends.cpu.get_cpu_capability()}). "
        "The ratio is theirs / ours.",
        flush=True,
    )
    for name in arguments.names or names:
        isolated(report, name, arguments.quick)


if __name__ == "__main__":
    main()
