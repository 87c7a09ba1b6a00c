"""Independent trial-and-error runs, spread over the cores."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed

import torch

from torch_hebb._checks import check_count
from torch_hebb.trials.outcome import Outcome, progress_bar
from torch_hebb.trials.protocol import TrialAndError


def independent_runs(
    build: Callable[[int], TrialAndError],
    seeds: Iterable[int],
    *,
    threads: int | None = None,
    progress: bool = True,
) -> list[Outcome]:
    """Run ``build(seed)`` to its end for each seed. The threads have no effect on the results.

    Args:
        build: A function that makes a new run, all of whose randomness comes from its seed.
        seeds: One seed for each run.
        threads: The number of threads, by default ``torch.get_num_threads()``. Runs on the plain
            path take turns, as they hold Python's global lock.
        progress: Whether to show a progress bar when the runs take more than a second.

    Example:
        >>> import torch_hebb as th
        >>> def build(seed):
        ...     network = th.LayeredNetwork([4, 200, 4], active_inputs=1, winners=[5, 1], seed=seed)
        ...     return TrialAndError(network, torch.eye(4), torch.eye(4))
        >>> [outcome.finished for outcome in independent_runs(build, range(3))]
        [True, True, True]
    """
    before, seeds = torch.get_num_threads(), list(seeds)
    threads = before if threads is None else check_count("threads", threads)
    if not seeds:
        return []
    stop = threading.Event()

    def finish(index: int) -> Outcome:
        run = first if index == 0 else build(seeds[index])
        for _ in run.stretches():
            if stop.is_set():
                break
        return run.outcome

    torch.set_num_threads(1)  # or torch's own threads would spin on the cores that the runs need
    try:
        first = _build_seeded(build, seeds[0])
        pool = ThreadPoolExecutor(threads if first.compiled else 1)
        try:
            # Each run gets the caller's context, and with it the choice of use_compiled.
            jobs = [
                pool.submit(contextvars.copy_context().run, finish, n) for n in range(len(seeds))
            ]
            with progress_bar(len(seeds), "runs", shown=progress) as bar:
                for job in as_completed(jobs):
                    job.result()  # an error ends all runs at once
                    bar.update()
            return [job.result() for job in jobs]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    finally:
        torch.set_num_threads(before)


def _build_seeded(build: Callable[[int], TrialAndError], seed: int) -> TrialAndError:
    state = torch.get_rng_state()
    run = build(seed)
    if not isinstance(run, TrialAndError):
        raise TypeError(f"build must return a TrialAndError, got {type(run).__name__}")
    if not torch.equal(state, torch.get_rng_state()):
        raise ValueError(
            "build used torch's global generator, which threads would share in no fixed order; "
            "pass seed=seed to the network, and torch.Generator().manual_seed(seed) to the rest"
        )
    return run
