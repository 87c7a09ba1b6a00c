"""Labelled images, from torchvision or from a folder, split for training, validation and test."""

import os
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import ValueRange
from torch_hebb.data.image_folders import find_layout
from torch_hebb.data.images import Frames, Size, on_one_scale, read_pictures

Labelled = tuple[Tensor, Tensor]
"""Images from 0 to 255, ``(samples, channels, height, width)``, and their class indices."""


_NEARLY_BLACK = 255 / 32


class ImageSet(NamedTuple):
    """Labelled images as their source gives them.

    Attributes:
        classes: The names of the classes.
        splits: Those of ``"train"``, ``"val"`` and ``"test"`` that the source defines.
        value_range: The raw values that became black and white, if some files were deep.
        empty: Folders that were passed over because they hold nothing.
        identities: For images that may change between runs, ``(samples, 2)`` over all the splits in
            turn: the digest of each image, and the index of its file.
    """

    classes: list[str]
    splits: dict[str, Labelled]
    value_range: ValueRange | None = None
    empty: Sequence[Path] = ()
    identities: Tensor | None = None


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


def load_folder(
    root: Path,
    size: Size,
    channels: int,
    value_range: ValueRange | None,
    *,
    frames: Frames,
    strict: bool,
) -> ImageSet:
    """The images in ``root/<class>/`` or ``root/<split>/<class>/``, all on one scale."""
    layout = find_layout(root, strict=strict)
    classes = list(layout.splits["train"])
    listing = [
        (file, split, label)
        for split, by_class in layout.splits.items()
        for label, name in enumerate(classes)
        for file in by_class[name]
    ]
    files, split_of, label_of = zip(*listing, strict=True)
    pictures = read_pictures(files, size, channels, frames)
    images, used = on_one_scale(pictures, value_range)
    peak = float(images.flatten(1).amax(1).float().quantile(0.9, interpolation="lower"))
    if used and not value_range and 0 < peak < _NEARLY_BLACK:
        raise ValueError(
            f"a few images in {root} would set the scale to {used[0]:g} to {used[1]:g}, and leave "
            f"the others with no pixel above {peak / 255:.1%} of white; remove those images, or "
            "give value_range"
        )
    labels = torch.tensor([label_of[picture.source] for picture in pictures])
    counts = Counter(split_of[picture.source] for picture in pictures)
    parts = zip(images.split([*counts.values()]), labels.split([*counts.values()]), strict=True)
    identities = torch.tensor([(picture.digest, picture.source) for picture in pictures])
    found = ImageSet(classes, dict(zip(counts, parts, strict=True)), used, layout.empty)
    # Where each class is one symbol, there is nothing else to test on than its copies.
    symbols = len({*zip(labels.tolist(), identities[:, 0].tolist(), strict=True)}) == len(classes)
    return found if symbols else found._replace(identities=identities)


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
