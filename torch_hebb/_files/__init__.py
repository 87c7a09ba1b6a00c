"""Stored data: atomic writes, and torch files that carry a kind and a format version."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torch_hebb._files.archive import RefusedError, check_archive
from torch_hebb._files.content import plain_copy
from torch_hebb._stored import FORMAT_VERSION, VERSION_KEY, check_version

KIND_KEY = "torch_hebb_kind"

StrPath = str | os.PathLike[str]


class WrongKindError(ValueError):
    """A file is sound, but is not of the kind that was expected. ``found`` is its kind, if any."""

    found: str | None = None


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` once it has been written in full.

    A kill or a full disk therefore leaves the last good file. The scratch path lies in the same
    folder, where renaming is atomic, and keeps the suffix, from which writers take the format.
    """
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def refuse_overwrite(path: StrPath) -> None:
    """Stop a command before it replaces a file, or writes into a folder that holds something."""
    target = Path(path)
    if target.is_file() or (target.is_dir() and any(target.iterdir())):
        raise FileExistsError(
            f"{target} already holds earlier output; choose another --out, or remove it"
        )


def stamp(kind: str) -> dict[str, Any]:
    """Return the entries that mark a dict as a stored ``kind``, such as "checkpoint"."""
    return {KIND_KEY: kind, VERSION_KEY: FORMAT_VERSION}


def check_stamp(content: object, kind: str, source: str) -> None:
    """Refuse anything but a stored ``kind`` in a known format."""
    found = content.get(KIND_KEY) if isinstance(content, Mapping) else None
    if not (isinstance(content, Mapping) and isinstance(found, str) and found == kind):
        what = f"a {found} file" if isinstance(found, str) else "some other torch file"
        error = WrongKindError(f"expected a torch_hebb {kind} file, but {source} is {what}")
        error.found = found if isinstance(found, str) else None
        raise error
    check_version(content.get(VERSION_KEY), source)


def save(content: Mapping[str, Any], path: StrPath, kind: str) -> None:
    """Write tensors and plain values, stamped and atomically."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save({**content, **stamp(kind)}, file)
        except RuntimeError as error:
            # torch hides a full disk behind a complaint about the state of its zip writer.
            if isinstance(error.__context__, OSError):
                raise OSError(
                    error.__context__.errno, error.__context__.strerror, str(path)
                ) from None
            raise


def load(path: StrPath, kind: str) -> dict[str, Any]:
    """Read and verify what :func:`save` wrote. Only tensors and plain values are unpickled."""
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            check_archive(file, size)
            file.seek(0)
            stored = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
            content = plain_copy(stored, size)
        except Exception as error:  # a damaged archive can fail with nearly any type
            reason = error if isinstance(error, RefusedError) else "it is truncated or damaged"
            raise ValueError(f"cannot read {path} as a torch_hebb {kind} file: {reason}") from error
    check_stamp(content, kind, str(path))
    return content
