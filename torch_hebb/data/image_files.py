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
        if path.is_dir() and (unread := unread_images(path)):
            raise ValueError(f"{describe_unread(unread)}, or name the other files one by one")
        files = list(filter(is_image, files_under(path))) if path.is_dir() else [path]
        if not files:
            raise ValueError(
                f"{path} holds no images: expected files ending in {', '.join(sorted(SUFFIXES))}"
            )
        found += files
    return found


def is_image(file: Path) -> bool:
    """Whether the extension is that of a format which :func:`read_images` reads."""
    return file.suffix.lower() in SUFFIXES


def unread_images(folder: Path) -> list[Path]:
    """The images in formats that are not read, but for those beside a readable copy."""
    files = list(files_under(folder))
    copies = {file.with_suffix("") for file in files if is_image(file)}
    unread = (file for file in files if file.suffix.lower() in _UNREAD_SUFFIXES)
    return [file for file in unread if file.with_suffix("") not in copies]


def describe_unread(files: list[Path]) -> str:
    """Name images in a format that is not read, and what converts them."""
    return (
        f"{len(files)} image(s), such as {files[0]}, are in a format that is not read; convert "
        "them to PNG or TIFF, for instance with the package imageio"
    )


def files_under(folder: Path, _above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The visible files in a folder and its subfolders, linked ones included, sorted by name."""
    if (real := folder.resolve()) in _above:  # a link back to a parent
        return
    for entry in _visible_entries(folder):
        if entry.is_dir():
            yield from files_under(folder / entry.name, _above | {real})
        else:
            yield folder / entry.name


def subfolders(folder: Path) -> list[Path]:
    """The visible folders directly inside one, sorted by name."""
    return [folder / entry.name for entry in _visible_entries(folder) if entry.is_dir()]


def _visible_entries(folder: Path) -> list[os.DirEntry[str]]:
    """What a folder holds, without what operating systems and editors leave there."""
    litter = (".", "__MACOSX", "__pycache__", "@eaDir")
    entries = (entry for entry in os.scandir(folder) if not entry.name.startswith(litter))
    return sorted(entries, key=lambda entry: os.path.normcase(entry.name))
