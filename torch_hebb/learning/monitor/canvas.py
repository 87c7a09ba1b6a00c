"""Three kinds of chart, drawn with Pillow in milliseconds.

One figure of matplotlib's takes as long as a hundred steps of a small network.
"""

import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT = 320, 200
"""The size of the plot, which has a margin around it for the text. TensorBoard shows 350 pixels
across, and any other width would garble the letters."""

LEFT, TOP, RIGHT, BOTTOM = 24, 46, 6, 34
BLUE, RED, GREY = (33, 102, 172), (190, 35, 45), (205, 205, 205)

_SHADES = np.stack(
    [
        np.interp(range(255), [0, 127, 254], [low, 255, high])
        for low, high in zip(BLUE, RED, strict=True)
    ],
    axis=1,
)
_PALETTE = np.vstack([_SHADES.round(), GREY]).astype(np.uint8).tobytes()


class Canvas:
    """A plot under a title and a line of explanation."""

    def __init__(self, title: str, note: str) -> None:
        self._image = Image.new("RGB", (LEFT + WIDTH + RIGHT, TOP + HEIGHT + BOTTOM), "white")
        self._draw = ImageDraw.Draw(self._image)
        if len(title) > 44:  # the end of a layer's name is what tells it from the others
            title = f"…{title[-43:]}"
        self._draw.text((LEFT, 5), title, "black", _font(14))
        self._text(0, -8, note, "ls")

    def heat_map(self, values: np.ndarray, limit: float) -> None:
        """Fill the plot from blue at ``-limit`` to red at ``limit``, with grey for NaN."""
        shades = np.nan_to_num(np.clip(values / limit, -1, 1) * 127 + 127.5, nan=255)
        cells = Image.fromarray(shades.astype(np.uint8))
        cells.putpalette(_PALETTE)
        self._image.paste(cells.resize((WIDTH, HEIGHT), Image.Resampling.NEAREST), (LEFT, TOP))

    def bar(self, left: float, right: float, height: float, color: tuple[int, int, int]) -> None:
        """Draw a bar. Here and below, places are shares of the plot from its lower left corner."""
        self._draw.rectangle([_pixel(left, height), _pixel(right, 0)], color)

    def dot(self, x: float, y: float) -> None:
        """Draw a dot."""
        self._draw.circle(_pixel(x, y), 1.5, BLUE)

    def ring(self, x: float, y: float, radius: float) -> None:
        """Draw a circle, whose radius is a share of the height."""
        self._draw.circle(_pixel(x, y), radius * HEIGHT, outline="black")

    def upright(self, x: float, label: str = "", width: int = 1) -> None:
        """Draw a vertical line, with a label at its top."""
        self._draw.line([_pixel(x, 0), _pixel(x, 1)], "black", width)
        inward = 1 if x < 0.5 else -1
        self._text(x * WIDTH + 4 * inward, 3, label, "la" if inward > 0 else "ra")

    def level(self, y: float, width: int) -> None:
        """Draw a horizontal line."""
        self._draw.line([_pixel(0, y), _pixel(1, y)], "black", width)

    def finished(self, across: str, ends: tuple[float, float], up: str) -> np.ndarray:
        """Label the axes, and return the picture as ``(height, width, 3)`` bytes."""
        self._draw.rectangle([(LEFT - 1, TOP - 1), (LEFT + WIDTH, TOP + HEIGHT)], outline="grey")
        self._text(0, HEIGHT + 4, f"{ends[0]:.3g}" if ends[0] % 1 else f"{ends[0]:.0f}", "la")
        self._text(WIDTH, HEIGHT + 4, f"{ends[1]:.3g}" if ends[1] % 1 else f"{ends[1]:.0f}", "ra")
        self._text(WIDTH / 2, HEIGHT + 14, across, "ma")
        label = Image.new("RGB", (HEIGHT, 20), "white")
        ImageDraw.Draw(label).text((HEIGHT / 2, 2), up, "black", _font(12), "ma")
        self._image.paste(label.transpose(Image.Transpose.ROTATE_90), (LEFT - 22, TOP))
        return np.array(self._image)

    def _text(self, x: float, y: float, text: str, anchor: str) -> None:
        self._draw.text((LEFT + x, TOP + y), text, "black", _font(12), anchor)


def _pixel(x: float, y: float) -> tuple[float, float]:
    return LEFT + x * (WIDTH - 1), TOP + (1 - y) * (HEIGHT - 1)


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
