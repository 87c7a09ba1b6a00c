"""Image files as tensors, whatever their size, mode and orientation."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import (
    USUAL_RANGES,
    DeepImage,
    ValueRange,
    check_range,
    range_of,
    read_deep,
    warn_of_losses,
)

SUFFIXES = frozenset(
    ".avif .bmp .gif .jfif .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
)

# Pillow goes by a file's content, and for some formats (EPS) would start another program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")

Size = int | Sequence[int]


class Scaled(NamedTuple):
    """Images on the scale of 0 to 255, and the raw values that became black and white.

    With 8-bit files alone the images are uint8 and the range is None. Otherwise they are float32.
    """

    images: Tensor
    value_range: ValueRange | None


def find_images(paths: StrPath | Iterable[StrPath]) -> list[Path]:
    """The given files, and the image files at any depth in the given folders, sorted by name.

    Inside a folder, hidden entries and files with other extensions are passed over.
    """
    found = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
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


def read_images(
    files: Iterable[StrPath],
    size: Size | None = None,
    channels: int = 1,
    *,
    value_range: ValueRange | None = None,
) -> Tensor:
    """Read image files into one uint8 tensor, ``(files, channels, height, width)``.

    A photograph is turned upright by its EXIF tag, transparent parts become white, and an
    animation gives its first frame.

    Args:
        files: The paths, as :func:`find_images` returns them.
        size: ``(height, width)``, or one number for both, to which each image is stretched. By
            default it is the size of the first.
        channels: 1 for grey, 3 for RGB.
        value_range: The values that are black and white in files of more than 8 bits a channel.
            By default all these files share the smallest bit depth that holds their values, such
            as 0 to 4095 for a 12-bit camera, and a warning tells of an unusual one.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (40, 30), "white").save(f"{folder}/blank.PNG")
        ...     read_images(find_images(folder), size=(1, 2)).tolist()
        [[[[255, 255]]]]
    """
    images, used = read_scaled(files, size, channels, value_range)
    if used is None:
        return images
    if value_range is None and used not in USUAL_RANGES:
        warnings.warn(
            f"the values of these images suggest that {used[0]:g} is black and {used[1]:g} is "
            "white; pass value_range to choose the scale yourself",
            stacklevel=2,
        )
    return images.round().byte()


def read_scaled(
    files: Iterable[StrPath], size: Size | None, channels: int, value_range: ValueRange | None
) -> Scaled:
    """Read files as :func:`read_images` does, but without rounding the deep ones to 8 bits."""
    if channels not in (1, 3):
        raise ValueError(f"channels must be 1 for grey or 3 for RGB, got {channels!r}")
    shape, value_range = None if size is None else check_size(size), check_range(value_range)
    images: list[np.ndarray | DeepImage] = []
    for file in files:
        image = _open(Path(file))
        height, width = shape = shape or (image.height, image.width)
        if isinstance(image, DeepImage):
            images.append(image.resized(height, width, channels))
        else:
            image = image.convert("L" if channels == 1 else "RGB")
            resized = image.resize((width, height), Image.Resampling.BILINEAR)
            images.append(np.atleast_3d(np.asarray(resized)))
    if not images:
        raise ValueError("expected at least one image file, got none")
    deep = [image for image in images if isinstance(image, DeepImage)]
    value_range = value_range or range_of(deep)
    warn_of_losses(deep, value_range)
    pixels = np.stack([x.scaled(value_range) if isinstance(x, DeepImage) else x for x in images])
    batch = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous()
    return Scaled(batch, value_range if deep else None)


def check_size(size: Size) -> tuple[int, int]:
    """An image size as ``(height, width)``."""
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"size must be a number or (height, width), got {size!r}")
    return check_count("size", sides[0]), check_count("size", sides[1])


def _open(path: Path) -> Image.Image | DeepImage:
    """An upright image, which is opaque if it has 8 bits a channel."""
    Image.init()
    with path.open("rb") as file:
        try:
            image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
            return read_deep(image, file) or _opaque(ImageOps.exif_transpose(image))
        except Exception as error:  # a damaged file can fail with nearly any type
            unknown = isinstance(error, Image.UnidentifiedImageError)
            reason = "it is empty or in no known image format" if unknown else error
            raise ValueError(
                f"cannot read the image {path}: {reason}; replace or remove it"
            ) from error


def _opaque(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image.convert("L" if image.mode in ("1", "L") else "RGB")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
