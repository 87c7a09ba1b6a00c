"""Labelled images, from torchvision or from a folder, split for training, validation and test."""

import os
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_hebb._files import StrPath
from torch_hebb.data.deep_images import ValueRange
from torch_hebb.data.image_folders import find_layout
from torch_hebb.data.images import Frames, Size, on_one_scale, read_pictures
from torch_hebb.data.messages import note
from torch_hebb.data.splits import NEW, SPLITS, TRAIN, joined, recall, split_groups

Labelled = tuple[Tensor, Tensor]
"""Images from 0 to 255, ``(samples, channels, height, width)``, and their class indices."""

Splits = dict[str, Labelled]

Members = dict[str, Tensor]
"""The digests of the images that each split of a run has held."""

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
    splits: Splits
    value_range: ValueRange | None = None
    empty: Sequence[Path] = ()
    identities: np.ndarray | None = None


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
            advice = f"{_placing(source, root)} To use another folder, set TORCH_HEBB_DATA."
            raise OSError(f"cannot load {name} ({reason}). {advice}") from error
        images = torch.as_tensor(loaded.data)
        images = images.unsqueeze(1) if images.ndim == 3 else images.movedim(-1, 1).contiguous()
        splits[split] = images, torch.as_tensor(loaded.targets)
    # torchvision calls MNIST's classes "0 - zero" and so on.
    return ImageSet([label.partition(" - ")[0] for label in loaded.classes], splits)


def _placing(source: Any, root: Path) -> str:
    if not hasattr(source, "resources"):
        return f"Get {source.url} and unpack it, so that {root / source.base_folder} exists."
    files, folder = ", ".join(dict(source.resources)), root / source.__name__ / "raw"
    return f"Get {files} from {source.mirrors[0]} and unpack them into {folder}."


def load_folder(
    root: Path, size: Size, channels: int, scale: ValueRange | None, frames: Frames, strict: bool
) -> ImageSet:
    """The images in ``root/<class>/`` or ``root/<split>/<class>/``, all on one scale."""
    layout, empty = find_layout(root, strict=strict)
    classes = list(layout["train"])
    listing = [
        (file, split, label)
        for split, by_class in layout.items()
        for label, name in enumerate(classes)
        for file in by_class.get(name, ())
    ]
    files, split_of, label_of = zip(*listing, strict=True)
    pictures = read_pictures(files, size, channels, frames)
    images, used = on_one_scale(pictures, scale)
    peak = float(images.flatten(1).amax(1).float().quantile(0.9, interpolation="lower"))
    if used and not scale and 0 < peak < _NEARLY_BLACK:
        raise ValueError(
            f"a few images in {root} would set the scale to {used[0]:g} to {used[1]:g}, and leave "
            f"the others with no pixel above {peak / 255:.1%} of white; remove those images, or "
            "give value_range"
        )
    labels = torch.tensor([label_of[picture.source] for picture in pictures])
    counts = Counter(split_of[picture.source] for picture in pictures)
    parts = zip(images.split([*counts.values()]), labels.split([*counts.values()]), strict=True)
    identities = np.array([(picture.digest, picture.source) for picture in pictures])
    found = ImageSet(classes, dict(zip(counts, parts, strict=True)), used, empty)
    # Where each class is one symbol, there is nothing else to test on than its copies.
    symbols = len({*zip(labels.tolist(), identities[:, 0].tolist(), strict=True)}) == len(classes)
    return found if symbols else found._replace(identities=identities)


def split_images(
    source: ImageSet, shares: Mapping[str, float], seed: int, members: Members | None
) -> tuple[Splits, Members | None]:
    """Return all the splits, and their members. Copies, and the frames of a file, stay together.

    Args:
        source: The images.
        shares: The share of each class for the splits that the source lacks, in the order in
            which they are held out.
        seed: Chooses the images that are held out.
        members: The splits of a run so far, which its images keep. With None, and for a source
            without identities, an image's position alone decides.
    """
    images, labels = map(torch.cat, zip(*source.splits.values(), strict=True))
    given = np.concatenate([[SPLITS.index(n)] * len(y) for n, (_, y) in source.splits.items()])
    groups, known = np.arange(len(labels)), np.full(len(labels), NEW)
    if source.identities is not None and members is not None:
        groups = joined(*source.identities.T)
        known = recall({n: m.numpy() for n, m in members.items()}, source.identities[:, 0], groups)
    # What was ever trained on stays a training image. Otherwise a test folder keeps its images.
    sides = np.where(known != NEW, known, pd.Series(given).groupby(groups).transform("max"))
    free = (known == NEW) & (sides == TRAIN)
    lacking = {name: share for name, share in shares.items() if SPLITS.index(name) not in known}
    sides[free] = split_groups(groups[free], labels.numpy()[free], lacking, seed)

    origins = {name: SPLITS.index(name) for name in source.splits} | dict.fromkeys(shares, TRAIN)
    rows = {name: (sides == SPLITS.index(name)) & (given == origins[name]) for name in origins}
    splits = {name: (images[chosen], labels[chosen]) for name, chosen in rows.items()}
    if source.identities is None:
        return splits, None
    _check(source, splits, members or {}, shares.get("test"))
    found = {name: torch.tensor(source.identities[chosen, 0]) for name, chosen in rows.items()}
    for name, digests in (members or {}).items():  # an image that is missing now may come back
        found[name] = torch.cat([digests, found.get(name, digests)])
    return splits, {name: digests.unique() for name, digests in found.items()}


def _check(source: ImageSet, splits: Splits, members: Members, share: float | None) -> None:
    untaught = [name for n, name in enumerate(source.classes) if n not in splits["train"][1]]
    if untaught and not members and len(source.splits) > 1:
        raise ValueError(f"every training image of {untaught} is also in another split; remove one")
    if "test" not in splits or len(splits["test"][1]):
        return
    if len(members.get("test", ())) or share is None:
        raise ValueError(
            "no image is left to test on, as the run has trained or validated on all that are "
            "there; put its test images back, or add a test folder with new ones"
        )
    if share and len(splits["train"][1]) > len(source.classes):
        note("no image could be held out, as each class is one file or its copies; add others")
