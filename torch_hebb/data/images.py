"""Images as one tensor, whatever their size, mode and orientation."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import DeepImage, ValueRange, check_clipping, check_range, range_of
from torch_hebb.data.frames import Frame, frame_of_array, frame_of_image, frames_of_file
from torch_hebb.data.messages import note

Size = int | Sequence[int]
Source = StrPath | np.ndarray | Tensor | Image.Image
Frames = Literal["all", "first"]


class Picture(NamedTuple):
    """An image at its final size, but not yet on the scale of its set.

    Attributes:
        pixels: uint8 of shape ``(height, width, channels)``, or raw values.
        source: The index of the file or array that it is from.
        frame: Its number in a stack, counted from 1; 0 if it is the only image there.
    """

    pixels: np.ndarray | DeepImage
    source: int
    frame: int

    @property
    def digest(self) -> int:
        """A number of 64 bits that equal pictures share."""
        values = self.pixels.values if isinstance(self.pixels, DeepImage) else self.pixels
        return int.from_bytes(hashlib.sha256(values.tobytes()).digest()[:8], signed=True)

    def named(self, files: Sequence[StrPath]) -> str:
        """The name of its file, with the number of a frame."""
        return f"{files[self.source]}" + (f"#{self.frame}" if self.frame else "")


def read_images(
    files: Source | Iterable[Source],
    size: Size | None = None,
    channels: int = 1,
    *,
    value_range: ValueRange | None = None,
    frames: Frames = "all",
) -> Tensor:
    """Read images into one uint8 tensor, ``(images, channels, height, width)``.

    A photograph is turned upright by its EXIF tag, and transparent parts become white.

    Args:
        files: Paths, as :func:`find_images` returns them; or arrays, tensors or Pillow images.
            One array may hold all the images along its first dimension.
        size: ``(height, width)``, or one number for both, to which each image is stretched. By
            default it is the size of the first.
        channels: 1 for grey, 3 for RGB.
        value_range: The values that are black and white in images of more than 8 bits a channel.
            By default these share the smallest bit depth that holds all but their hot pixels, such
            as 0 to 4095 for a 12-bit camera, and a warning tells of an unusual one.
        frames: Whether a stack or an animation gives "all" its frames, in order, or the "first".

    Example:
        >>> read_images([Image.new("RGB", (40, 30), "white")], size=(1, 2)).tolist()
        [[[[255, 255]]]]
    """
    pictures = read_pictures(_each(files), size, channels, frames)
    images, used = on_one_scale(pictures, value_range)
    if used and value_range is None and used not in ((0, 1), (0, 255), (0, 65535)):
        note("{:g} was taken as black and {:g} as white; pass value_range to choose".format(*used))
    return images.round().byte()


def read_pictures(
    sources: Iterable[Source], size: Size | None, channels: int, frames: Frames = "all"
) -> list[Picture]:
    """Decode and resize the frames of each source."""
    if channels not in (1, 3):
        raise ValueError(f"channels must be 1 for grey or 3 for RGB, got {channels!r}")
    if frames not in ("all", "first"):
        raise ValueError(f'frames must be "all" or "first", got {frames!r}')
    shape, pictures = None if size is None else check_size(size), []
    for index, source in enumerate(sources):
        stack = []
        for frame in islice(_frames(source), 1 if frames == "first" else None):
            shape = shape or (frame.size[1], frame.size[0])
            stack.append(_resized(frame, *shape, channels))
        numbered = enumerate(stack, 1 if len(stack) > 1 else 0)
        pictures += [Picture(pixels, index, number) for number, pixels in numbered]
    if not pictures:
        raise ValueError("expected at least one image, got none")
    return pictures


def on_one_scale(
    pictures: Sequence[Picture], value_range: ValueRange | None, *, may_guess: bool = True
) -> tuple[Tensor, ValueRange | None]:
    """Return pictures from 0 to 255, and the raw values that became black and white.

    With 8-bit pictures alone they are uint8 and the range is None. Otherwise they are float32.
    Unless it ``may_guess``, the range must be given or be the whole of 16 bits.
    """
    deep = [each.pixels for each in pictures if isinstance(each.pixels, DeepImage)]
    scale = check_range(value_range) or (range_of(deep) if deep else (0, 255))
    if deep and not (value_range or may_guess or scale == (0, 65535)):
        raise ValueError(
            "what was learnt had 8 bits a channel, and gives these images no scale; say which "
            f"values are black and white, as with --value-range {scale[0]:g} {scale[1]:g}"
        )
    check_clipping(deep, scale)
    images = [x.scaled(scale) if isinstance(x, DeepImage) else x for x, _, _ in pictures]
    batch = torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2).contiguous()
    return batch, scale if deep else None


def check_size(size: Size) -> tuple[int, int]:
    """An image size as ``(height, width)``."""
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"size must be a number or (height, width), got {size!r}")
    return check_count("size", sides[0]), check_count("size", sides[1])


def _each(sources: Source | Iterable[Source]) -> Iterable[Source]:
    if isinstance(sources, str | os.PathLike | Image.Image):
        return [sources]
    if not isinstance(sources, np.ndarray | Tensor):
        return sources
    shape = tuple(sources.shape)
    if len(shape) == 2 or (len(shape) == 3 and shape[-1] in (1, 3, 4)):
        return [sources]
    if len(shape) == 3 and shape[0] == 3:
        raise ValueError(
            f"an array of shape {shape} may be one colour image or three grey ones; pass [array] "
            "for one, or list(array) for three"
        )
    return list(sources)


def _frames(source: Source) -> Iterator[Frame]:
    if isinstance(source, str | os.PathLike):
        yield from frames_of_file(Path(source))
    elif isinstance(source, Image.Image):
        yield frame_of_image(source)
    else:
        source = source.numpy(force=True) if isinstance(source, Tensor) else source
        yield frame_of_array(np.asarray(source))


def _resized(frame: Frame, height: int, width: int, channels: int) -> np.ndarray | DeepImage:
    if isinstance(frame, DeepImage):
        return frame.resized(height, width, channels)
    frame = frame.convert("L" if channels == 1 else "RGB")
    return np.atleast_3d(np.asarray(frame.resize((width, height), Image.Resampling.BILINEAR)))
