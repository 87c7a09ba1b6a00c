"""Images of more than 8 bits a channel, which Pillow's own conversions would clip or truncate."""

import math
import re
import sys
import warnings
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from PIL.ImageFile import ImageFile
from PIL.TiffImagePlugin import BITSPERSAMPLE, PLANAR_CONFIGURATION, TiffImageFile

ValueRange = tuple[float, float]
"""The raw values that are black and white."""

USUAL_RANGES = ((0, 1), (0, 255), (0, 65535))

_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)  # ITU-R BT.601, as in Pillow


class DeepImage(NamedTuple):
    """Raw values, which get their scale once the whole set has been read.

    Attributes:
        values: ``(height, width, channels)``.
        opacity: ``(height, width, 1)``, from 0 to 1.
        extremes: The least and the greatest finite value of the file.
        gaps: Whether the file has values that are not finite, which are read as 0.
    """

    values: np.ndarray
    opacity: np.ndarray
    extremes: ValueRange
    gaps: bool

    @property
    def height(self) -> int:
        return self.values.shape[0]

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def resized(self, height: int, width: int, channels: int) -> "DeepImage":
        """The image stretched to a size, in grey or in RGB."""

        def stretch(planes: np.ndarray) -> np.ndarray:
            images = map(Image.fromarray, np.moveaxis(planes, -1, 0))
            resized = (x.resize((width, height), Image.Resampling.BILINEAR) for x in images)
            return np.dstack(list(map(np.asarray, resized)))

        values = stretch(self.values)
        if values.shape[-1] != channels:
            values = values @ _LUMA if channels == 1 else values.repeat(3, -1)
        return self._replace(values=values, opacity=stretch(self.opacity))

    def scaled(self, value_range: ValueRange) -> np.ndarray:
        """The values from 0 to 255, in front of a white background."""
        black, white = value_range
        shades = ((self.values.astype(np.float64) - black) / (white - black)).clip(0, 1)
        return (255 * (shades * self.opacity + (1 - self.opacity))).astype(np.float32)


def read_deep(image: ImageFile, file: IO[bytes]) -> DeepImage | None:
    """The values of an image that has just been opened from ``file``; None if it has 8 bits."""
    if image.mode.startswith(("I", "F")):
        values = np.atleast_3d(np.asarray(ImageOps.exif_transpose(image), np.float32))
    elif (samples := _sixteen_bit_colour(image, file)) is not None:
        values = samples
    else:
        return None
    opacity = values[..., 3:] / 65535 if values.shape[-1] == 4 else np.ones_like(values[..., :1])
    finite = np.isfinite(values := values[..., :3])
    values = np.where(finite, values, 0)
    return DeepImage(values, opacity, (float(values.min()), float(values.max())), not finite.all())


def _sixteen_bit_colour(image: ImageFile, file: IO[bytes]) -> np.ndarray | None:
    """Pillow keeps only the high byte of each sample, so decode again for the other bytes."""

    def decode(layout: str, *, raw: bool = False) -> np.ndarray:
        again = Image.open(file, formats=[str(image.format)])
        settings = (layout, *args[1:]) if isinstance(args, tuple) and not raw else layout
        again.tile = [
            tile._replace(codec_name="raw" if raw else codec, args=settings) for tile in again.tile
        ]
        return np.asarray(ImageOps.exif_transpose(again), np.float32)

    if not image.tile or image.mode not in ("RGB", "RGBA"):
        return None
    codec, _, _, args = image.tile[0]
    if isinstance(image, TiffImageFile) and _has_deep_planes(image):
        if codec == "raw":  # Pillow would return noise
            raise ValueError("its 16-bit colours lie in separate planes, and must be interleaved")
        warnings.warn("16-bit colours in separate TIFF planes are cut to 8 bits", stacklevel=2)
        return None
    if codec == "ppm" and isinstance(args, tuple) and args[1] > 255:
        high, low = (decode(f"RGB;16{order}", raw=True) for order in "BL")
        return (256 * high + low) * (65535 / args[1])
    if args == "LA;16B":  # its four bytes fit the four channels of RGBA
        parts = decode("RGBA")
        return (256 * parts[..., ::2] + parts[..., 1::2])[..., [0, 0, 0, 1]]
    layout = args[0] if isinstance(args, tuple) else args
    if not (match := re.fullmatch("(RGBA?;16)([BLN])", str(layout))):
        return None
    little = match[2] == "L" or (match[2] == "N" and sys.byteorder == "little")
    high, low = (decode(match[1] + order) for order in ("LB" if little else "BL"))
    return 256 * high + low


def _has_deep_planes(image: TiffImageFile) -> bool:
    tags = image.tag_v2
    return tags.get(PLANAR_CONFIGURATION) == 2 and 16 in tags.get(BITSPERSAMPLE, ())


def range_of(images: Sequence[DeepImage]) -> ValueRange:
    """One range for a whole set: from 0, or its least value if negative, to 2ⁿ − 1.

    Rounding up to a bit depth lets sets from one camera agree. Values below 1 round up to a power
    of two.
    """
    least = min((image.extremes[0] for image in images), default=0)
    greatest = max((image.extremes[1] for image in images), default=0)
    if greatest > 1:
        white = 2.0 ** math.ceil(math.log2(greatest + 1)) - 1
    else:
        white = 2.0 ** math.ceil(math.log2(greatest)) if greatest > 0 else 1.0
    return min(least, 0.0), white


def warn_of_losses(images: Sequence[DeepImage], value_range: ValueRange) -> None:
    """Tell of values that are not finite, or that lie outside the range."""
    black, white = value_range
    if gaps := sum(image.gaps for image in images):
        warnings.warn(f"{gaps} image(s) hold NaN or infinity, which is read as 0", stacklevel=2)
    if clipped := sum(not black <= x.extremes[0] <= x.extremes[1] <= white for x in images):
        warnings.warn(
            f"{clipped} image(s) have values outside the value_range of {black:g} to {white:g}, "
            "which are clipped",
            stacklevel=2,
        )


def check_range(value_range: Sequence[float] | None) -> ValueRange | None:
    """A range as two floats, or None."""
    if value_range is None:
        return None
    ends = [float(end) for end in value_range] if isinstance(value_range, Sequence) else []
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(
            f"value_range must be (black, white) with black below white, got {value_range!r}"
        )
    return ends[0], ends[1]
