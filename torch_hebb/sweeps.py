"""Independent runs over seeds and settings, spread over cores or a cluster by joblib."""

import dataclasses
import itertools
import random
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb._checks import check_count
from torch_hebb.trials.outcome import Outcome, progress_bar
from torch_hebb.trials.protocol import TrialAndError

if TYPE_CHECKING:
    from pandas import DataFrame

Settings = Mapping[str, Any] | Iterable[Mapping[str, Any]]

_global_generators = threading.RLock()
"""Threads share the global generators, so those that may draw from them take turns."""

_within_run = ContextVar("torch_hebb_within_run", default=False)


@overload
def independent_runs(
    build: Callable[[int], TrialAndError], seeds: Iterable[int], **options: Any
) -> list[Outcome]: ...
@overload
def independent_runs(
    build: Callable[..., Any],
    seeds: Iterable[int],
    settings: Settings | None = None,
    **options: Any,
) -> "DataFrame": ...
def independent_runs(  # type: ignore[misc]
    build: Callable[..., Any],
    seeds: Iterable[int],
    settings: Settings | None = None,
    *,
    processes: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> "DataFrame | list[Outcome]":
    """Call ``build(seed, **setting)`` for each setting and seed, and return a table of the results.

    Each run has one thread, and starts with the global generators of torch, NumPy and Python seeded
    by its seed. So its result does not depend on where it runs. Inside
    ``joblib.parallel_config(backend="dask")``, or any other backend, the runs go to that cluster.
    Dask's own threads also draw from Python's ``random``, so use ``random.Random(seed)`` there.

    Args:
        build: Makes one run and returns its result. A dict, a dataclass or a named tuple gives a
            column for each entry, and anything else the column ``result``. A
            :class:`TrialAndError` is run to its end, and gives its :class:`Outcome`.
        seeds: The seeds, which every setting gets.
        settings: A dict with the values of each keyword, of which all combinations are run; or a
            list with one dict of keywords for each combination.
        processes: The number of processes. By default there is one for each of torch's threads.
        threads: The number of threads of this process to use instead. Only compiled trial-and-error
            runs gain from them, and those use threads by default if there are no settings.
        progress: Whether to show a progress bar when the runs take more than a second.

    Returns:
        A pandas ``DataFrame`` with a row for each run: its setting, ``seed`` and results.
        Trial-and-error runs without settings give the list of their outcomes.

    Example:
        >>> import torch_hebb as th
        >>> def wiring(seed, dilution):
        ...     return {"synapses": th.DilutedLinear(8, 4, dilution=dilution).mask.sum()}
        >>> table = independent_runs(wiring, range(3), {"dilution": [0, 0.5]}, processes=1)
        >>> table.shape, list(table)
        ((6, 3), ['dilution', 'seed', 'synapses'])
    """
    import joblib
    import pandas as pd

    stop, compiled, dtype = _Stop(), kernels.enabled(), torch.get_default_dtype()
    runs = [
        _Run(build, seed, setting, compiled, dtype, stop)
        for setting, seed in itertools.product(_combinations(settings), _checked(seeds))
    ]
    options = _joblib_options(processes, threads)
    jobs = [joblib.delayed(run.complete)() for run in runs]
    with _one_thread():
        if runs and settings is None and options.get("prefer") and processes is None:
            # Only a first result tells whether threads serve, which start at once and copy nothing.
            first = runs[0].start()
            jobs[0] = joblib.delayed(runs[0].finish)(first)
            options["prefer"] = "threads" if isinstance(first, TrialAndError) else "processes"
        try:
            with progress_bar(len(runs), "runs", shown=progress) as bar:
                results = []
                for result in joblib.Parallel(**options)(jobs):
                    results.append(result)
                    bar.update()
        finally:
            stop.set()
    if settings is None and results and all(isinstance(each, Outcome) for each in results):
        return results
    return pd.DataFrame(
        run.row(each) if isinstance(each, Outcome) else each
        for run, each in zip(runs, results, strict=True)
    )


class _Stop(threading.Event):
    """Ends the runs in this process's threads, which joblib cannot kill as it does processes."""

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()


@dataclasses.dataclass(frozen=True, eq=False)
class _Run:
    """One call of the user's function, with the caller's choices that another process lacks."""

    build: Callable[..., Any]
    seed: int
    setting: Mapping[str, Any]
    compiled: bool
    dtype: torch.dtype
    stop: _Stop

    def complete(self) -> Outcome | dict[str, Any]:
        return self.finish(self.start())

    def start(self) -> TrialAndError | dict[str, Any]:
        """Return the run's row, or a protocol that has yet to be run."""
        with self._surroundings(), _seeded(self.seed):
            result = self.build(self.seed, **self.setting)
            if not isinstance(result, TrialAndError):
                return self.row(result)
            if not result.compiled:  # its modules and its reward may use the global generators
                self._run_to_end(result)
            return result

    def finish(self, started: TrialAndError | dict[str, Any]) -> Outcome | dict[str, Any]:
        if not isinstance(started, TrialAndError):
            return started
        with self._surroundings():
            self._run_to_end(started)
        return started.outcome

    def row(self, result: object) -> dict[str, Any]:
        """Return the setting, the seed and the result, with tensors as numbers or arrays."""
        row = {**self.setting, "seed": self.seed}
        for name, value in _columns(result).items():
            if isinstance(value, Tensor):
                value = value.item() if value.ndim == 0 else value.numpy(force=True).copy()
            if name in row and not np.array_equal(row[name], value):
                raise ValueError(f"the result {name!r} would hide the run's own {name}; rename it")
            row[name] = value
        return row

    def _run_to_end(self, protocol: TrialAndError) -> None:
        for _ in protocol.stretches():
            if self.stop.is_set():
                return

    @contextmanager
    def _surroundings(self) -> Iterator[None]:
        outer, dtype = _within_run.set(True), torch.get_default_dtype()
        torch.set_default_dtype(self.dtype)
        try:
            with _one_thread(), kernels.use_compiled(self.compiled):
                kernels.enabled()  # loads Numba, on which the path of a small job depends
                yield
        except Exception as error:
            error.add_note(f"This was the run with {self.row({})}.")
            raise
        finally:
            torch.set_default_dtype(dtype)
            _within_run.reset(outer)


def _columns(result: object) -> Mapping[str, Any]:
    if isinstance(result, Outcome):
        return {**vars(result), "performance": result.performance or float("nan")}
    if dataclasses.is_dataclass(result):
        return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    if hasattr(result, "_asdict"):
        return result._asdict()
    return result if isinstance(result, Mapping) else {"result": result}


def _combinations(settings: Settings | None) -> list[Mapping[str, Any]]:
    if settings is None:
        return [{}]
    if isinstance(settings, Mapping):
        grid = itertools.product(*(_values(name, each) for name, each in settings.items()))
        settings = [dict(zip(settings, values, strict=True)) for values in grid]
    combinations = list(settings)
    for each in combinations:
        if not isinstance(each, Mapping):
            raise TypeError(f"settings must be a dict of lists or a list of dicts, got {each!r}")
        if "seed" in each:
            raise ValueError("the seed is no setting; pass the seeds as the second argument")
    return combinations


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, Tensor | np.ndarray) and values.ndim <= 1:
        values = values.tolist()
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    if not (values := list(values)):
        raise ValueError(f"the setting {name!r} has no values, so nothing would run")
    return values


def _checked(seeds: Iterable[int]) -> list[int]:
    if isinstance(seeds, Integral):
        raise TypeError(f"seeds must hold one seed for each run, as range({seeds}) does")
    seeds = seeds.tolist() if isinstance(seeds, Tensor) else seeds
    return [check_count("a seed", seed, least=0) for seed in seeds]


def _joblib_options(processes: int | None, threads: int | None) -> dict[str, Any]:
    from joblib.parallel import LokyBackend, get_active_backend

    if processes is not None and threads is not None:
        raise ValueError("give either processes or threads")
    if _within_run.get():  # the outer sweep has the cores, and holds the generators
        return {"n_jobs": 1}
    if threads is not None:
        workers = check_count("threads", threads)
        return {"n_jobs": workers, "backend": "threading", "return_as": "generator"}
    backend, workers = get_active_backend()
    options = {"return_as": "generator" if backend.supports_return_generator else "list"}
    if processes is not None:
        workers = check_count("processes", processes)
    if not isinstance(backend, LokyBackend):
        return options | {"n_jobs": workers or -1}
    return options | {"n_jobs": workers or torch.get_num_threads(), "prefer": "processes"}


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keep torch's own threads off the cores that the other runs need."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with _global_generators, torch.random.fork_rng(devices=[]):
        of_python, of_numpy = random.getstate(), np.random.get_state()
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)
