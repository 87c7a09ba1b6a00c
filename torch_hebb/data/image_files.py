"""Finding the image files in a folder."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch_hebb._files import StrPath

SUFFIXES = frozenset(
    ".avif .bmp .gif .jfif .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
)
_UNREAD_SUFFIXES = frozenset(
    ".arw .cr2 .dcm .dng .exr .heic .heif .jp2 .jxl .nef .psd .svg .tga".split()  # noqa: SIM905
)


def find_images(paths: StrPath | Iterable[StrPath]) -> list[Path]:
    """The given files, and the image files at any depth in the given folders, sorted by name.

    Inside a folder, hidden entries and files that are no images are passed over. An image in a
    format that is not read, such as HEIC, is refused unless a readable file has the same stem.
    """
    found = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        refuse_unread([path] if path.is_dir() else [], "name the other files one by one")
        if not (files := [*images_under(path)] if path.is_dir() else [path]):
            raise ValueError(f"{path} holds no images: expected {', '.join(sorted(SUFFIXES))}")
        found += files
    return found


def are_images(paths: Iterable[StrPath]) -> bool:
    """Return whether the paths name images and folders of them, and not a table."""
    return all(path.is_dir() or path.suffix.lower() in SUFFIXES for path in map(Path, paths))


def images_under(folder: Path) -> Iterator[Path]:
    """The files at any depth whose extension is that of a format which is read."""
    return (file for file in files_under(folder) if file.suffix.lower() in SUFFIXES)


def unread(folder: Path) -> list[Path]:
    """The images in formats that are not read, but for those beside a readable copy."""
    copies = {file.with_suffix("") for file in images_under(folder)}
    others = (file for file in files_under(folder) if file.suffix.lower() in _UNREAD_SUFFIXES)
    return [file for file in others if file.with_suffix("") not in copies]


def refuse_unread(folders: list[Path], alternative: str) -> None:
    """Refuse folders that hold such images."""
    if files := [file for folder in folders for file in unread(folder)]:
        raise ValueError(
            f"{len(files)} image(s), such as {files[0]}, are in a format that is not read; convert "
            f"them to PNG or TIFF, for instance with the package imageio, or {alternative}"
        )


def files_under(folder: Path, _above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The visible files in a folder and its subfolders, linked ones included, sorted by name."""
    if (real := folder.resolve()) in _above:  # a link back to a parent
        return
    for entry in _visible_entries(folder):
        yield from files_under(entry, _above | {real}) if entry.is_dir() else [entry]


def subfolders(folder: Path) -> list[Path]:
    """The visible folders directly inside one, sorted by name."""
    return [entry for entry in _visible_entries(folder) if entry.is_dir()]


def _visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, without what operating systems and editors leave there."""
    litter = (".", "__MACOSX", "__pycache__", "@eaDir")
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith(litter))
