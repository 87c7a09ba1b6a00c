"""Labelled images, from torchvision or from a folder, split for training, validation and test."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hebb._files import StrPath
from torch_hebb.data.images import Size, images_under, read_images, visible_entries

Labelled = tuple[Tensor, Tensor]
"""uint8 images, ``(samples, channels, height, width)``, and their class indices."""

SPLIT_FOLDERS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}


class ImageSet(NamedTuple):
    """The names of the classes, and those of ``"train"``, ``"val"`` and ``"test"`` that exist."""

    classes: list[str]
    splits: dict[str, Labelled]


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


def load_folder(root: Path, size: Size, channels: int) -> ImageSet:
    """The images in ``root/<class>/``, or in ``root/<split>/<class>/`` if there is a ``train``."""
    if not root.is_dir():
        raise FileNotFoundError(
            f"{root} is not a folder; expected one that holds a subfolder of images for each class"
        )
    folders = {
        SPLIT_FOLDERS[entry.name.lower()]: entry
        for entry in visible_entries(root)
        if entry.is_dir() and entry.name.lower() in SPLIT_FOLDERS
    }
    files = {split: _by_class(folder) for split, folder in folders.items()}
    if not files.get("train"):  # "train" may also be a class, beside "bus" and "car"
        folders, files = {"train": root}, {"train": _by_class(root)}
    if len(classes := list(files["train"])) < 2:
        raise ValueError(
            f"expected a subfolder of images for each of at least two classes in "
            f"{folders['train']}, got {classes or 'none'}"
        )
    splits = {}
    for split, by_class in files.items():
        if unknown := sorted(set(by_class) - set(classes)):
            raise ValueError(
                f"{folders[split]} has the classes {unknown}, which {folders['train']} lacks; "
                "rename or remove them"
            )
        if labels := [classes.index(name) for name, paths in by_class.items() for _ in paths]:
            paths = [path for paths in by_class.values() for path in paths]
            splits[split] = read_images(paths, size, channels), torch.tensor(labels)
    return ImageSet(classes, splits)


def _by_class(folder: Path) -> dict[str, list[Path]]:
    found = {entry.name: images_under(entry) for entry in visible_entries(folder) if entry.is_dir()}
    return {name: files for name, files in found.items() if files}


def hold_out(data: Labelled, share: float, seed: int) -> tuple[Labelled, Labelled]:
    """What is kept, and a ``share`` of each class: at least one image, but never its last."""
    images, labels = data
    generator = torch.Generator().manual_seed(seed)
    held = torch.zeros(len(labels), dtype=torch.bool)
    for label in labels.unique():
        rows = (labels == label).nonzero().flatten()
        count = min(max(round(share * len(rows)), 1), len(rows) - 1) if share else 0
        held[rows[torch.randperm(len(rows), generator=generator)[:count]]] = True
    return (images[~held], labels[~held]), (images[held], labels[held])
