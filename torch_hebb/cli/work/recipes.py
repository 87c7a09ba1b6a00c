"""The recipes that come with the package. The wheel holds a copy of the repository's configs."""

import argparse
import difflib
import re
from itertools import takewhile
from pathlib import Path

_SHIPPED = Path(__file__).parents[1] / "configs"
FOLDER = _SHIPPED if _SHIPPED.is_dir() else Path(__file__).parents[3] / "configs"


def recipes() -> dict[str, Path]:
    """Return the file of each recipe, by its name."""
    files = [*sorted(FOLDER.glob("*.yaml")), *sorted(FOLDER.glob("agents/*.yaml"))]
    return {path.relative_to(FOLDER).with_suffix("").as_posix(): path for path in files}


def find_recipe(name: str) -> Path:
    """Return the file of a recipe. An agent's may be named without its folder."""
    known = recipes()
    known = {path.stem: path for path in known.values()} | known
    if (path := known.get(name.removesuffix(".yaml").replace("-", "_"))) is None:
        close = difflib.get_close_matches(name, known, 1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(
            f"there is no recipe {name!r}{guess}; `torch-hebb recipes` lists them, and --config "
            "takes a file of your own"
        )
    return path


def run(args: argparse.Namespace) -> None:
    """Print one recipe, or the first sentence of each."""
    if args.name is not None:
        print(find_recipe(args.name).read_text("utf-8"), end="")
        return
    for name, path in (known := recipes()).items():
        comment = takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines())
        sentence = re.split(r"(?<=\.) ", " ".join(line.lstrip("# ") for line in comment))[0]
        print(f"{name:{max(map(len, known))}}  {sentence}")
