"""The folder of a run, which one process holds at a time."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torch_hebb import _files


class RunFolder:
    """The files that ``train`` writes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.checkpoint = path / "last.ckpt"
        self.metrics = path / "metrics.json"
        self._lock = path / ".run.lock"

    @contextmanager
    def held(self, *, resume: bool, new: bool) -> Iterator[None]:
        """Keep other runs out. The system frees the lock of a killed run, but leaves its file.

        Args:
            resume: Whether the folder may hold a run.
            new: Whether it has been made for this run.
        """
        new, killed = new or not self.path.exists(), self._lock.exists()
        if not (resume or killed or self.config.exists() or self.checkpoint.exists()):
            _files.refuse_overwrite(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self._lock).acquire(timeout=0)
        except Timeout:
            raise FileExistsError(
                f"another run is writing to {self.path}; choose another --out, or wait for it"
            ) from None
        with lock:
            found = set(self.path.iterdir())
            try:
                is_taken = self.checkpoint.exists() or (self.config.exists() and not killed)
                if is_taken and not resume:
                    raise FileExistsError(f"{self.path} holds a run; change --out, or add --resume")
                if self.metrics.exists() and not self.checkpoint.exists():
                    raise FileNotFoundError(f"the finished run in {self.path} lacks its last.ckpt")
                for file in self.config, self.checkpoint, self.metrics:
                    for scratch in self.path.glob(f".????????.{file.name}"):
                        scratch.unlink()
                yield
            finally:
                with suppress(OSError):  # a run that never began to train leaves nothing
                    if not (self.config.exists() or self.checkpoint.exists()):
                        for events in set(self.path.glob("events.out.tfevents.*")) - found:
                            events.unlink()
                    if self.checkpoint.exists() or not killed:
                        self._lock.unlink()
                    if new:
                        self.path.rmdir()

    def add_metrics(self, metrics: dict[str, float]) -> dict[str, float]:
        """Write the metrics, with those that still hold as the checkpoint has not changed."""
        if self.metrics.exists():
            metrics = json.loads(self.metrics.read_bytes()) | metrics
        write_text(self.metrics, json.dumps(metrics, indent=2) + "\n")
        return metrics


def write_text(path: Path, text: str) -> None:
    """Write a file of a run, atomically."""
    with _files.atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
