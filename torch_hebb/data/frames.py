"""The frames of an image file or of an array: upright, and with all their bits."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps
from PIL.ImageFile import ImageFile
from PIL.TiffImagePlugin import BITSPERSAMPLE, PLANAR_CONFIGURATION

from torch_hebb.data.deep_images import DeepImage

Frame = Image.Image | DeepImage
"""An opaque image of 8 bits a channel, or raw values."""

# Pillow goes by a file's content, and for some formats (EPS) would start another program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")
_SUBFILE, _PREVIEW_OR_MASK = 254, 0b101  # a TIFF tag, and two of its bits


def frames_of_file(path: Path) -> Iterator[Frame]:
    """Yield the image in a file, or each frame of a stack or an animation."""
    Image.init()
    with path.open("rb") as file:
        try:
            image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
            # The further images of a camera's JPEG are previews and depth maps.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
            for index in range(count):
                image.seek(index)
                if not (index and getattr(image, "tag_v2", {}).get(_SUBFILE, 0) & _PREVIEW_OR_MASK):
                    colours = _sixteen_bit_colour(image, file)
                    yield frame_of_image(image) if colours is None else DeepImage.of(colours)
        except Exception as error:  # a damaged file can fail with nearly any type
            unknown = isinstance(error, Image.UnidentifiedImageError)
            reason = "it is empty or in no known image format" if unknown else error
            raise ValueError(f"cannot read the image {path}: {reason}; remove it") from error


def frame_of_image(image: Image.Image) -> Frame:
    """An image of Pillow's, turned upright."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        return DeepImage.of(np.atleast_3d(np.asarray(image, np.float32)))
    if not image.has_transparency_data:
        return image.convert("L" if image.mode in ("1", "L") else "RGB")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))


def frame_of_array(pixels: np.ndarray) -> Frame:
    """An array of one image, with any channels first or last."""
    pixels = np.atleast_3d(pixels) if pixels.ndim == 2 else pixels
    if pixels.ndim == 3 and pixels.shape[-1] not in (1, 3, 4):
        pixels = np.moveaxis(pixels, 0, -1)
    is_image = pixels.ndim == 3 and pixels.size > 0 and pixels.shape[-1] in (1, 3, 4)
    if not is_image or pixels.dtype.kind not in "biuf":
        raise ValueError(
            "expected an image as numbers of shape (height, width), or with 1, 3 or 4 channels "
            f"first or last, got {pixels.dtype} of shape {pixels.shape}"
        )
    if pixels.dtype in (np.uint8, bool):
        pixels = pixels * np.uint8(255 if pixels.dtype == bool else 1)
        return frame_of_image(Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels))
    opaque = next((top for top in (1, 255) if pixels[..., 3:].max(initial=0) <= top), 65535)
    return DeepImage.of(pixels.astype(np.float32), opaque)


def _sixteen_bit_colour(image: ImageFile, file: IO[bytes]) -> np.ndarray | None:
    """Pillow keeps only the high byte of each sample, so decode again for the other bytes."""

    def decode(layout: str, decoder: str) -> np.ndarray:
        again = Image.open(file, formats=[str(image.format)])
        again.seek(image.tell())
        settings = (layout, *args[1:]) if isinstance(args, tuple) and decoder == codec else layout
        again.tile = [tile._replace(codec_name=decoder, args=settings) for tile in again.tile]
        return np.asarray(ImageOps.exif_transpose(again), np.float32)

    if not image.tile or image.mode not in ("RGB", "RGBA"):
        return None
    codec, _, _, args = image.tile[0]
    tags = getattr(image, "tag_v2", {})
    if tags.get(PLANAR_CONFIGURATION) == 2 and 16 in tags.get(BITSPERSAMPLE, ()):
        raise ValueError("its 16-bit colours lie in separate planes, which tifffile can read")
    if codec == "ppm" and isinstance(args, tuple) and args[1] > 255:
        high, low = (decode(f"RGB;16{order}", "raw") for order in "BL")
        return (256 * high + low) * (65535 / args[1])
    if args == "LA;16B":  # its four bytes fit the four channels of RGBA
        parts = decode("RGBA", codec)
        return (256 * parts[..., ::2] + parts[..., 1::2])[..., [0, 0, 0, 1]]
    layout = args[0] if isinstance(args, tuple) else args
    if not (match := re.fullmatch("(RGBA?;16)([BLN])", str(layout))):
        return None
    little = match[2] == "L" or (match[2] == "N" and sys.byteorder == "little")
    high, low = (decode(match[1] + order, codec) for order in ("LB" if little else "BL"))
    return 256 * high + low
