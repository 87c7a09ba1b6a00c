"""Images of more than 8 bits a channel, and the one scale that a set of them shares."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from PIL import Image

from torch_hebb.data.messages import note

ValueRange = tuple[float, float]
"""The raw values that are black and white."""

_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)  # ITU-R BT.601, as in Pillow


class DeepImage(NamedTuple):
    """Raw values, which get their scale once the whole set has been read.

    Attributes:
        values: ``(height, width, channels)``.
        opacity: ``(height, width, 1)``, from 0 to 1.
        outermost: At its full size, the values of greatest magnitude, which may be hot pixels.
        rest: The least and the greatest of the other values.
        patch: The greatest magnitude that a whole patch of 2×2 pixels reaches.
        gaps: Whether it has NaN, which is read as 0.
    """

    values: np.ndarray
    opacity: np.ndarray
    outermost: np.ndarray
    rest: ValueRange
    patch: float
    gaps: bool

    @classmethod
    def of(cls, values: np.ndarray, opaque: float = 65535) -> Self:
        """Wrap ``(height, width, channels)`` values, whose fourth channel is the opacity."""
        alpha, values = values[..., 3:], values[..., :3]
        opacity = alpha / opaque if alpha.size else np.ones_like(values[..., :1])
        if not (finite := values[np.isfinite(values)]).size:
            raise ValueError("it holds no finite value")
        gaps = bool(np.isnan(values).any())
        sizes = abs(values := np.nan_to_num(values, posinf=finite.max(), neginf=finite.min()))
        count = values.size - values.shape[2] * most_hot_pixels(opacity.size)
        rest, outermost = np.split(values.ravel()[sizes.argpartition(count - 1, None)], [count])
        pairs = np.minimum(sizes[1:], sizes[:-1])
        patch = np.minimum(pairs[:, 1:], pairs[:, :-1]).max(initial=0)
        return cls(values, opacity, outermost.copy(), (rest.min(), rest.max()), patch, gaps)

    @property
    def size(self) -> tuple[int, int]:
        """The width and the height, as in Pillow."""
        return self.values.shape[1], self.values.shape[0]

    def resized(self, height: int, width: int, channels: int) -> Self:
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


def most_hot_pixels(pixels: int) -> int:
    """How many pixels of an image may be faults of the sensor."""
    return min(pixels // 16, 4 + pixels // 1000)


def range_of(images: Sequence[DeepImage]) -> ValueRange:
    """One range for a whole set: from 0, or its least value if negative, to 2ⁿ − 1.

    Rounding up to a bit depth lets sets from one camera agree. Values below 1 round up to a power
    of two. Hot pixels do not count, which are over twice as bright as areas and recurring spots.
    """
    areas = np.array([image.rest for image in images])
    values = np.concatenate([areas.ravel(), *(image.outermost for image in images)])
    if areas.min() < areas.max():  # on a blank ground, the few pixels are the picture
        recurring = np.quantile([image.patch for image in images], 0.9, method="lower")
        values = values[abs(values) <= 2 * max(abs(areas).max(), recurring)]
    least, greatest = float(values.min()), float(values.max())
    if greatest > 1:
        white = 2.0 ** math.ceil(math.log2(greatest + 1)) - 1
    else:
        white = 2.0 ** math.ceil(math.log2(greatest)) if greatest > 0 else 1.0
    return min(least, 0.0), white


def check_clipping(images: Sequence[DeepImage], value_range: ValueRange) -> None:
    """Tell of more values outside the range than hot pixels explain, and refuse if most are."""
    (black, white), scale = value_range, "the value_range of {:g} to {:g}".format(*value_range)
    if 2 * sum(np.mean(image.values > white) > 0.75 for image in images) > len(images):
        raise ValueError(f"most images would be nearly white on {scale}; give another")
    if clipped := sum(image.rest[0] < black or image.rest[1] > white for image in images):
        note(f"{clipped} image(s) have values outside {scale}, which are clipped")
    if gaps := sum(image.gaps for image in images):
        note(f"{gaps} image(s) hold NaN, which is read as 0")


def check_range(value_range: Sequence[float] | None) -> ValueRange | None:
    """A range as two floats, or None."""
    if value_range is None:
        return None
    ends = [float(end) for end in value_range] if isinstance(value_range, Sequence) else []
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(f"value_range must be two numbers, black below white, got {value_range!r}")
    return ends[0], ends[1]
