"""Image files as tensors, whatever their size, mode and orientation."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb._files import StrPath

SUFFIXES = frozenset(
    ".avif .bmp .gif .jfif .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
)

# Pillow goes by a file's content, and for some formats (EPS) would start another program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")

Size = int | Sequence[int]


def find_images(paths: StrPath | Iterable[StrPath]) -> list[Path]:
    """The given files, and the image files at any depth in the given folders, sorted by name.

    Inside a folder, hidden entries and files with other extensions are passed over.
    """
    found = []
    for path in map(Path, [paths] if isinstance(paths, str | PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        files = images_under(path) if path.is_dir() else [path]
        if not files:
            raise ValueError(
                f"{path} holds no images: expected files ending in {', '.join(sorted(SUFFIXES))}"
            )
        found += files
    return found


def images_under(folder: Path, _above: frozenset[Path] = frozenset()) -> list[Path]:
    """The image files in a folder and its subfolders, linked ones included."""
    if (real := folder.resolve()) in _above:  # a link back to a parent
        return []
    files = []
    for entry in visible_entries(folder):
        if entry.is_dir():
            files += images_under(entry, _above | {real})
        elif entry.suffix.lower() in SUFFIXES:
            files.append(entry)
    return files


def visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, sorted, without what operating systems and editors leave there."""
    litter = (".", "__MACOSX", "__pycache__", "@eaDir")
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith(litter))


def read_images(files: Iterable[StrPath], size: Size | None = None, channels: int = 1) -> Tensor:
    """Read image files into one uint8 tensor, ``(files, channels, height, width)``.

    A photograph is turned upright by its EXIF tag, transparent parts become white, 16-bit values
    are scaled to 8 bits, and an animation gives its first frame.

    Args:
        files: As from :func:`find_images`.
        size: ``(height, width)``, or one number for both, to which each image is stretched. By
            default it is the size of the first.
        channels: 1 for grey, 3 for RGB.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("RGB", (40, 30), "white").save(f"{folder}/blank.PNG")
        ...     read_images(find_images(folder), size=(1, 2)).tolist()
        [[[[255, 255]]]]
    """
    if channels not in (1, 3):
        raise ValueError(f"channels must be 1 for grey or 3 for RGB, got {channels!r}")
    shape = None if size is None else check_size(size)
    images = []
    for file in files:
        image = _open(Path(file)).convert("L" if channels == 1 else "RGB")
        height, width = shape = shape or (image.height, image.width)
        resized = image.resize((width, height), Image.Resampling.BILINEAR)
        images.append(np.atleast_3d(np.asarray(resized)))
    if not images:
        raise ValueError("expected at least one image file, got none")
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2).contiguous()


def check_size(size: Size) -> tuple[int, int]:
    """An image size as ``(height, width)``."""
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"size must be a number or (height, width), got {size!r}")
    return check_count("size", sides[0]), check_count("size", sides[1])


def _open(path: Path) -> Image.Image:
    """An upright, opaque image with 8 bits a channel."""
    Image.init()
    with path.open("rb") as file:
        try:
            image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
            return _opaque(_eight_bit(ImageOps.exif_transpose(image)))
        except Exception as error:  # a damaged file can fail with nearly any type
            unknown = isinstance(error, Image.UnidentifiedImageError)
            reason = "it is empty or in no known image format" if unknown else error
            raise ValueError(
                f"cannot read the image {path}: {reason}; replace or remove it"
            ) from error


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip deep images at 255, and so turn them white."""
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.nan_to_num(np.asarray(image, dtype=np.float64))
    # Only 16-bit modes state their range. The others get the least usual one that fits.
    usual = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
    white = next((top for top in usual if values.max() <= top), values.max())
    return Image.fromarray((values.clip(min=0) * (255 / white)).round().astype(np.uint8))


def _opaque(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image.convert("L" if image.mode in ("1", "L") else "RGB")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
