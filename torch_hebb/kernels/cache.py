"""The machine code of kernels, kept between processes.

Numba's own cache notices an edit only in the file that defines a kernel, and runs whatever bytes it
finds. Here each entry starts with a checksum of its bytes and of every source file that the kernel
can use, so an entry that is stale or damaged is compiled again and replaced.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize


class CheckedCache(caching.FunctionCache):
    """Takes the place of a dispatcher's cache, in the folder that Numba chooses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = (
            f"{function.__module__}.{function.__name__.strip('<>')}.{sys.implementation.cache_tag}"
        )
        self._cache_file = _Entries(Path(self.cache_path), name, fingerprint(function.__module__))


class _Entries:
    """One file for each signature and processor, so that processes share no index to race for."""

    def __init__(self, folder: Path, name: str, sources: bytes) -> None:
        self.folder, self.name, self.sources = folder, name, sources

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:32], content[32:]
        return pickle.loads(code) if checksum == self._checksum(code) else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        code, scratch = serialize.dumps(compiled), self.folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):  # a full disk only costs the next process some time
            try:
                scratch.write_bytes(self._checksum(code) + code)
                scratch.replace(self._path(key))
            finally:
                scratch.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        """Name an entry by Numba's key: the signature, the processor, the code and its closure."""
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self.folder / f"{self.name}.{variant}.nbc"

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self.sources + code).digest()


def fingerprint(module: str) -> bytes:
    """Hash the compiler's version, a module, and all that it imports from its own package."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imports = _read(name)
            waiting += imports
    content = numba.__version__, llvmlite.__version__, sorted(sources.items())
    return hashlib.sha256(repr(content).encode()).digest()


@functools.cache
def _read(name: str) -> tuple[str, list[str]]:
    """Return a module's source, and the modules of the same package that it imports at the top."""
    module = sys.modules[name]
    source, names = inspect.getsource(module), []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(relative, module.__package__)
            names += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    package = name.partition(".")[0]
    return source, [n for n in names if n.partition(".")[0] == package and n in sys.modules]
