"""The state of an ``ImageFolder``."""

from torch_hebb._stored import Data


def split_by_position(state: Data) -> Data:
    """Before version 4, each file was one image, whose place in the listing decided its split."""
    return {"range": None, **state, "members": None, "frames": "first", "strict": False}
