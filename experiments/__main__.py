"""Redraw figures of the papers, as PNG and JSON, and print each claim beside its measurement."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from experiments._runner import load
from torch_hebb._files import refuse_overwrite


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path, help="YAML files, as in configs/figures")
    parser.add_argument("--quick", action="store_true", help="use small sizes and few runs")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/figures"),
        help="the folder for the results (default: %(default)s)",
    )
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a setting, as in --set seed=1 or --set network.noise=0.2; may be repeated",
    )
    arguments = parser.parse_args(argv)
    try:
        # Every mistake that can be found now is found before the first long run.
        experiments = [
            load(path, quick=arguments.quick, overrides=dict(arguments.set))
            for path in arguments.configs
        ]
        outputs = [path for each in experiments for path in each.outputs(arguments.out)]
        for path in outputs:
            refuse_overwrite(path)
            if outputs.count(path) > 1:
                raise ValueError(f"two configs would both write {path}; rename one")
        arguments.out.mkdir(parents=True, exist_ok=True)
        for experiment in experiments:
            experiment.run(arguments.out)
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"interrupted; the finished figures are in {arguments.out}", file=sys.stderr)
        return 130
    return 0


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    try:
        if equals:
            return name, yaml.safe_load(value)
    except yaml.YAMLError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=VALUE with a YAML value, got {text!r}")


if __name__ == "__main__":
    sys.exit(main())
