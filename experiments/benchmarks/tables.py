"""Reading tables, against a bare pandas.read_csv, and against a tenth of the same table.

pandas is told nothing and checks nothing, so it is a bound and not a rival. Against a tenth, a
ratio of 0.1 is linear growth. Memory is the peak that tracemalloc sees, which leaves out the
buffers of pandas' tokenizer.
"""

import contextlib
import io
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks import Ratio, race
from torch_hebb.data import read_series, read_table
from torch_hebb.lightning import LabelledTable


def run(quick: bool) -> Iterator[Ratio]:
    rows, seconds = (200, 0.0) if quick else (20_000, 1.0)
    growths = {
        "rows": ((rows, 10, 5), (10 * rows, 10, 5)),
        "columns": ((200, rows // 40, 5), (200, rows // 4, 5)),
        "categories": ((rows, 10, rows // 100), (rows, 10, rows // 10)),
    }
    readers: dict[str, Callable[[Path], object]] = {
        "read_table": read_table,
        "read_series": read_series,
        "LabelledTable": prepare,
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for grown, shapes in growths.items():
            small, large = (write(Path(folder), *shape) for shape in shapes)
            for name, read in readers.items():
                if grown == "categories" and read is not prepare:
                    continue
                calls = partial(read, large), partial(read, small), partial(pd.read_csv, large)
                ours, tenth, bound = race(*calls, seconds=seconds)
                work, against = f"{name}, {large.stem}", f"a tenth of the {grown}"
                yield Ratio(work, "pandas.read_csv", ours, bound)
                yield Ratio(work, against, ours, tenth)
                yield Ratio(work, against, _peak(calls[0]), _peak(calls[1]), unit="B")


def write(folder: Path, rows: int, columns: int, categories: int) -> Path:
    """Write dates, numbers with three decimals, a column of categories and one of labels."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, columns)).round(3)).add_prefix("v")
    frame = frame.assign(
        town=np.char.add("in ", rng.integers(categories, size=rows).astype(str)),
        kind=rng.choice(["ill", "well"], rows),
    )
    frame.index = pd.date_range("2020", periods=rows, freq="min", name="time")
    frame.to_csv(path := folder / f"{rows} x {columns}, {categories} towns.csv")
    return path


def prepare(path: Path) -> None:
    with contextlib.redirect_stderr(io.StringIO()):
        LabelledTable(path, "kind", columns={"town": "category"}).setup()


def _peak(call: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
