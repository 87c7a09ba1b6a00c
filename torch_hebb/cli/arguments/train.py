"""Train a network or an agent, then test it."""

import argparse
from pathlib import Path

from torch_hebb.cli.catalogue import FOLDER, find_recipe

DIGITS = FOLDER / "digits.yaml"
AGENT = Path(__file__).parents[1] / "agent.yaml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recipe",
        metavar="NAME",
        help="a config that comes with torch_hebb, such as demo; `torch-hebb recipes` lists them",
    )
    parser.add_argument(
        "--config",
        action="append",
        default=[],
        metavar="FILE",
        help="a YAML config; a later one overrides the earlier (default: the handwritten digits)",
    )
    parser.add_argument(
        "--env", metavar="ID", help="train an agent in a Gymnasium environment, such as CartPole-v1"
    )
    parser.add_argument("--seed_everything", type=int, metavar="N", help="the seed of the run")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="a new folder for config.yaml, TensorBoard events, last.ckpt and metrics.json "
        "(default: a new one under runs/)",
    )
    parser.add_argument(
        "--resume", action="store_true", help="continue from DIR/last.ckpt, with DIR/config.yaml"
    )
    parser.add_argument("--print_config", action="store_true", help="print every setting and stop")
    parser.epilog = (
        "Any setting of the config can follow as an override, such as --trainer.max_epochs=5, "
        "--data.batch_size=64 or --model.network.hidden.dilution=0.9."
    )
    parser.set_defaults(overrides=[])


def run(args: argparse.Namespace) -> None:
    if args.resume and (args.out is None or not (args.out / "config.yaml").is_file()):
        raise FileNotFoundError(
            "--resume needs --out DIR, where DIR holds the config.yaml and last.ckpt of a run; if "
            "the run stopped before it wrote either, start it again without --resume"
        )
    if args.resume and args.recipe is not None:
        raise ValueError("--resume goes on with the run's own config.yaml; leave out --recipe")
    first = [args.out / "config.yaml"] if args.resume else []
    if args.recipe is not None:
        first = [find_recipe(args.recipe)]
    configs = [*first, *args.config] or [AGENT if args.env else DIGITS]
    settings = [f"--config={config}" for config in configs]
    if args.env:
        settings.append(f"--model.init_args.env={args.env}")
    settings += args.overrides
    if args.seed_everything is not None:
        settings.append(f"--seed_everything={args.seed_everything}")
    if args.print_config:
        settings.append("--print_config")

    from pytorch_lightning.utilities.exceptions import MisconfigurationException

    from torch_hebb.cli.work.train import train

    try:
        train(settings, args.out, resume=args.resume)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
