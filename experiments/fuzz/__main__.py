"""Feed damaged files to the readers, and print each distinct failure with the seed to repeat it."""

import argparse
import faulthandler
import random
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from experiments.fuzz.targets import TARGETS
from torch_hebb.cli.console import tolerant_output

SLOW_SECONDS = 10.0


def fuzz(name: str, seeds: range) -> tuple[int, dict[str, str]]:
    """Return how many inputs a target accepted, and one finding for each place that failed."""
    accepted = 0
    findings: dict[str, str] = {}
    for seed in seeds:
        start = time.process_time()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            try:
                accepted += TARGETS[name](random.Random(seed), Path(folder))
            except Exception as error:
                frame = traceback.extract_tb(error.__traceback__)[-1]
                place = f"{Path(frame.filename).name}:{frame.lineno}"
                findings.setdefault(place, f"seed {seed}: {error!r:.200} at {place}")
        if (seconds := time.process_time() - start) > SLOW_SECONDS:
            findings[f"slow {seed}"] = f"seed {seed}: took {seconds:.0f} s"
    return accepted, findings


@tolerant_output()
def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(TARGETS)}; by default, all")
    parser.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--cases", type=int, default=500, help="for each target (default: 500)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in TARGETS]:
        parser.error(f"no target is called {unknown[0]!r}; choose from {', '.join(TARGETS)}")

    faulthandler.enable()  # a crash in a compiled loop then shows where it happened
    failed = False
    for name in arguments.names or TARGETS:
        accepted, findings = fuzz(name, range(arguments.seed, arguments.seed + arguments.cases))
        print(f"{name}: {accepted} of {arguments.cases} accepted, {len(findings)} findings")
        print(*(f"  {finding}\n" for finding in findings.values()), sep="", end="", flush=True)
        failed |= bool(findings)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
