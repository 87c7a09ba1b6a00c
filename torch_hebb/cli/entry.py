"""Chooses the command, and turns the library's errors and warnings into plain messages."""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from tqdm import tqdm

from torch_hebb.cli import arguments
from torch_hebb.cli.console import tolerant_output

USER_ERRORS = (OSError, ValueError, TypeError, RuntimeError, FloatingPointError, MemoryError)


@tolerant_output()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = arguments.parser()
    args, overrides = parser.parse_known_args(argv)
    if overrides and args.command != "train":
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    args.overrides = overrides
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Lightning's own use of a torch function, about which a user can do nothing.
            warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
            importlib.import_module(f"torch_hebb.cli.work.{args.command}").run(args)
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        return 143 if signal.SIGTERM in stop.args else 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except USER_ERRORS as error:
        if os.environ.get("TORCH_HEBB_TRACEBACK"):
            raise
        print(f"torch-hebb {args.command}: error: {error}", file=sys.stderr)
        return 1
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tqdm.write(f"warning: {message}", file=sys.stderr)  # above a progress bar, if there is one
