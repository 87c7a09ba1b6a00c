"""The states of an ``ImageFolder`` and an ``ImageLearner``."""

from torch_hebb._stored import Data


def scale_of_run(about: Data, found: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the scale of an ``ImageLearner``'s deep images, given the one ``found`` in its data.

    Format 1 stored none, and read 16-bit images on their format's whole range.
    """
    if "value_range" in about:
        return about["value_range"] and tuple(about["value_range"])
    return None if found in (None, (0, 1), (0, 255)) else (0, 65535)


def split_by_position(state: Data) -> Data:
    """Before version 4, each file was one image, whose place in the listing decided its split."""
    return {"range": None, **state, "members": None, "frames": "first", "strict": False}
