"""Labelled images, from torchvision or from a folder, split for training, validation and test."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import ValueRange
from torch_hebb.data.image_folders import find_layout
from torch_hebb.data.images import Size, read_scaled

Labelled = tuple[Tensor, Tensor]
"""Images from 0 to 255, ``(samples, channels, height, width)``, and their class indices."""


class ImageSet(NamedTuple):
    """Labelled images as their source gives them.

    Attributes:
        classes: The names of the classes.
        splits: Those of ``"train"``, ``"val"`` and ``"test"`` that the source defines.
        value_range: The raw values that became black and white, if some files were deep.
        empty: Folders that were passed over because they hold nothing.
    """

    classes: list[str]
    splits: dict[str, Labelled]
    value_range: ValueRange | None = None
    empty: Sequence[Path] = ()


def data_root(root: StrPath | None = None) -> Path:
    """Where data sets live: ``root``, or ``$TORCH_HEBB_DATA``, or the user's cache folder."""
    if chosen := root or os.environ.get("TORCH_HEBB_DATA"):
        return Path(chosen).expanduser()
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual, "torch_hebb").expanduser()


def load_torchvision(name: str, root: Path, *, download: bool) -> ImageSet:
    """The published training and test sets of ``"MNIST"``, ``"FashionMNIST"`` or ``"CIFAR10"``."""
    from torchvision import datasets  # seconds of imports that a folder of images can spare

    source, splits = getattr(datasets, name), {}
    for split in ("train", "test"):
        try:
            loaded = source(root, train=split == "train", download=download)
        except Exception as error:  # networks and damaged files fail with nearly any type
            reason = " ".join(str(error).split()) if download else "files are missing or damaged"
            raise OSError(
                f"cannot load {name} ({reason}). {_placing(source, root)} To use another folder, "
                "set TORCH_HEBB_DATA."
            ) from error
        images = torch.as_tensor(loaded.data)
        images = images.unsqueeze(1) if images.ndim == 3 else images.movedim(-1, 1).contiguous()
        splits[split] = images, torch.as_tensor(loaded.targets)
    # torchvision calls MNIST's classes "0 - zero" and so on.
    return ImageSet([label.partition(" - ")[0] for label in loaded.classes], splits)


def _placing(source: Any, root: Path) -> str:
    if not hasattr(source, "resources"):
        return f"Get {source.url} and unpack it, so that {root / source.base_folder} exists."
    files = ", ".join(file for file, _ in source.resources)
    folder = root / source.__name__ / "raw"
    return f"Get {files} from {source.mirrors[0]} and unpack them into {folder}."


def load_folder(root: Path, size: Size, channels: int, value_range: ValueRange | None) -> ImageSet:
    """The images in ``root/<class>/`` or ``root/<split>/<class>/``, all on one scale."""
    layout = find_layout(root)
    classes = list(layout.splits["train"])
    files, labels = [], {}
    for split, by_class in layout.splits.items():
        files += [file for paths in by_class.values() for file in paths]
        counts = torch.tensor([len(by_class.get(name, [])) for name in classes])
        labels[split] = torch.arange(len(classes)).repeat_interleave(counts)
    images, used = read_scaled(files, size, channels, value_range)
    if used and 0 < (typical := float(images.flatten(1).amax(1).median())) < 8:
        warnings.warn(
            f"most images in {root} are nearly black, with no pixel above {typical / 255:.1%} of "
            "white; a few bright pixels may have set the scale, so give a narrower value_range",
            stacklevel=2,
        )
    parts = images.split([len(part) for part in labels.values()])
    splits = {split: (part, labels[split]) for split, part in zip(labels, parts, strict=True)}
    return ImageSet(classes, splits, used, layout.empty)


def hold_out(data: Labelled, share: float, seed: int) -> tuple[Labelled, Labelled]:
    """What is kept, and a ``share`` of each class: at least one image, but never its last.

    The choice for a given seed must never change, or stored networks would be tested on images
    that they were trained on. scikit-learn's stratified split makes another choice.
    """
    images, labels = data
    generator = torch.Generator().manual_seed(seed)
    held = torch.zeros(len(labels), dtype=torch.bool)
    for label in labels.unique():
        rows = (labels == label).nonzero().flatten()
        count = min(max(round(share * len(rows)), 1), len(rows) - 1) if share else 0
        held[rows[torch.randperm(len(rows), generator=generator)[:count]]] = True
    return (images[~held], labels[~held]), (images[held], labels[held])
