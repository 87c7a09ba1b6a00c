"""The encoders of labelled tables that earlier releases pickled."""

from torch_hebb._stored import Data


def complete_encoder(encoder: Data) -> Data:
    """Up to format 3, every number was taken as it stood, and rows were split by position."""
    return {"markers": {}, "missing": False, "decimal": None, "split": None} | encoder
