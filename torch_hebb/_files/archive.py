"""Checks of a torch file that come before ``torch.load``, which verifies no checksum.

Even with ``weights_only=True``, ``torch.load`` inflates compressed entries of any size, and lets a
file call ``bytearray`` or ``torch.Tensor`` with any length. Our files need none of that.
"""

import pickletools
import zipfile
from typing import BinaryIO, NamedTuple

import torch

from torch_hebb._terminal import printable

MAX_PICKLE_BYTES = 2**25
"""The size limit of everything in a file but its tensors' numbers."""

MAX_NESTING = 100
"""The limit on how deeply lists, tuples and dicts may lie within each other."""

_TENSORS = {f"torch._utils _rebuild_{name}" for name in ("tensor_v2", "tensor_v3", "parameter")}
_STORAGES = "Bool Byte Char Short Int Long Half BFloat16 Float Double ComplexFloat ComplexDouble"
_GLOBALS = {
    *_TENSORS,
    *(f"torch {name}Storage" for name in _STORAGES.split()),
    *(f"torch {name}" for name, value in vars(torch).items() if isinstance(value, torch.dtype)),
    *("torch.storage UntypedStorage", "torch Size", "torch device", "_codecs encode"),
    *("collections OrderedDict", "collections Counter", "__builtin__ set", "__builtin__ complex"),
}


class RefusedError(ValueError):
    """A file is refused for the reason given, which completes a sentence about the file."""


def check_archive(file: BinaryIO, size: int) -> None:
    """Refuse an archive of ``size`` bytes that is damaged, or that would unpack to much more."""
    if file.read(4) != b"PK\x03\x04":  # torch would take it for its old format, without checksums
        raise zipfile.BadZipFile
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
            raise RefusedError("it is damaged, or was compressed after torch wrote it")
        # torch leaves a tensor uninitialised if its entry is marked as a folder.
        if (
            sum(entry.file_size for entry in entries) > size
            or len({entry.filename.lower() for entry in entries}) < len(entries)
            or any(entry.external_attr & 0x10 for entry in entries)
        ):
            raise zipfile.BadZipFile
        # After torch.serialization.set_crc32_options(False), all checksums are zero.
        if not any(entry.CRC for entry in entries):
            for entry in entries:
                del entry.CRC
        elif damaged := archive.testzip():
            raise RefusedError(f"it is damaged, as the checksum of {damaged!r} does not match")
        for entry in entries:
            if entry.filename.lower().endswith("/data.pkl"):
                if entry.file_size > MAX_PICKLE_BYTES:
                    raise RefusedError(f"its plain values exceed {MAX_PICKLE_BYTES // 2**20} MiB")
                _check_pickle(archive.read(entry))


class _Value(NamedTuple):
    """What is known of a value in a pickle without building it."""

    size: int = 1  # with every shared part written out
    depth: int = 0
    has_tensor: bool = False
    text: str = ""  # a string itself, or the name of a function or class


def _check_pickle(program: bytes) -> None:
    """Follow a pickle's stack without running it, to see what it calls and how much it builds."""
    stack: list[_Value] = []
    marks: list[int] = []
    memo: dict[object, _Value] = {}
    for operation, argument, _ in pickletools.genops(program):
        if operation.name == "MARK":
            marks.append(len(stack))
        elif operation.name.endswith("PUT"):
            memo[argument] = stack[-1]
        elif operation.name.endswith("GET"):
            known = memo[argument]  # a container may have gained a tensor since it was noted
            stack.append(known._replace(has_tensor=not known.text))
        elif operation.name == "GLOBAL":
            if argument not in _GLOBALS:
                raise RefusedError(
                    f"it holds Python objects ({printable(argument).replace(' ', '.')[:80]}), "
                    "which are never loaded because they could run code"
                )
            stack.append(_Value(text=str(argument)))
        elif not (taken := operation.stack_before):
            text = argument if isinstance(argument, str) else ""
            stack += [_Value(1 + len(text), text=text)] * len(operation.stack_after)
        else:
            marked = pickletools.markobject in taken
            first = marks.pop() - taken.index(pickletools.markobject) if marked else -len(taken)
            stack[first:] = [_combine(operation.name, stack[first:])]


def _combine(operation: str, parts: list[_Value]) -> _Value:
    size = 1 + sum(part.size for part in parts)
    has_tensor = operation == "BINPERSID" or any(part.has_tensor for part in parts)
    depths = [1 + part.depth for part in parts]
    if operation.startswith(("APPEND", "SETITEM")):  # the first part grows, and gets no deeper
        depths[0] -= 1
    if operation in ("REDUCE", "NEWOBJ") and parts[0].text not in _TENSORS:
        if has_tensor or parts[0].text.endswith("Storage"):
            raise zipfile.BadZipFile  # such as set(tensor), or a storage of a freely chosen size
        size *= 2  # as an encoding may
    if size > 4 * MAX_PICKLE_BYTES or max(depths, default=0) > MAX_NESTING:
        raise RefusedError("its values are nested too deeply, or repeat each other too often")
    return _Value(size, max(depths, default=0), has_tensor)
