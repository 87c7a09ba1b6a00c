"""Data modules for labelled images."""

import sys
from pathlib import Path
from typing import Any, cast

from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb._stored import FORMAT_VERSION, VERSION_KEY, migrate
from torch_hebb.data import image_sets
from torch_hebb.data.augmentation import Augmentation
from torch_hebb.data.deep_images import ValueRange, check_range
from torch_hebb.data.image_sets import ImageSet, Labelled, Members, split_images
from torch_hebb.data.images import Frames, check_size
from torch_hebb.data.messages import some
from torch_hebb.data.splits import SPLITS

from .tensors import TensorSplits

_MOST_NAMES = 100


class Pixels:
    """Images that are held from 0 to 255, and become floats in [0, 1] when they are indexed."""

    def __init__(self, images: Tensor) -> None:
        self._images = images

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, rows: Any) -> Tensor:
        return self._images[rows] / 255


class ImageSplits(TensorSplits):
    """Serves images in [0, 1] with their class indices, and holds out the splits that are missing.

    Attributes:
        classes: The names of the classes, known after ``setup``.
        image_shape: ``(channels, height, width)``, known after ``setup``.
        value_range: The raw values that are black and white if some files have more than 8 bits
            a channel, known after ``setup``; otherwise None.
    """

    value_range: ValueRange | None = None

    def __init__(
        self,
        batch_size: int,
        shares: dict[str, float],
        split_seed: int,
        seed: int | None,
        *,
        flip: bool = False,
        shift: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        self._shares = {
            split: check_number(f"{split}_share", share, 0, 1) for split, share in shares.items()
        }
        self.split_seed = split_seed
        self.transform = Augmentation(flip, shift) if flip or shift else None
        self.classes: list[str] = []
        self.image_shape: tuple[int, ...] = ()
        self._members: Members | None = {}

    def read(self) -> ImageSet:
        """The classes, and the splits that the source defines."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """Add what ``predict`` must know of the images."""
        about = {"classes": self.classes, "shape": self.image_shape, "range": self.value_range}
        return super().state_dict() | about

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        source = self.read()
        self.classes, self.value_range = source.classes, source.value_range
        shares = {
            split: share for split, share in self._shares.items() if split not in source.splits
        }
        splits, self._members = split_images(source, shares, self.split_seed, self._members)
        self.image_shape = tuple(splits["train"][0].shape[1:])
        if isinstance(self.transform, Augmentation):
            self.transform.check(*self.image_shape[1:])
        if self.trainer is None or self.trainer.is_global_zero:
            print(_summary(source, splits), file=sys.stderr)  # stdout is for results
        return {name: (cast(Tensor, Pixels(x)), labels) for name, (x, labels) in splits.items()}


def _summary(source: ImageSet, splits: dict[str, Labelled]) -> str:
    """How the source was understood, for a user to check."""
    names = some(source.classes, _MOST_NAMES)
    sizes = [
        f"{len(splits[split][1]):,} {split}" + " (held out of train)" * (split not in source.splits)
        for split in SPLITS
        if split in splits
    ]
    lines = [f"{len(source.classes)} classes: {names}", f"Images: {', '.join(sizes)}"]
    if copies := _count(source.splits) - _count(splits):
        lines.append(f"Images that another split has, left out: {copies:,}")
    if source.value_range:
        lines.append("Deep images: {:g} is black and {:g} is white".format(*source.value_range))
    if source.empty:
        lines.append(f"Empty folders, left out: {', '.join(map(str, source.empty))}")
    return "\n".join(lines)


def _count(splits: dict[str, Labelled]) -> int:
    return sum(len(labels) for _, labels in splits.values())


class TorchvisionSplits(ImageSplits):
    """A published data set, with its own test set and a validation split from its training set.

    Args:
        batch_size: The number of training samples that each process gets in a batch.
        root: The folder of the data sets. By default it is ``$TORCH_HEBB_DATA``, or else
            ``torch_hebb`` in the user's cache folder.
        download: Whether to fetch the files if they are missing.
        val_share: The share of each class that is held out for validation.
        split_seed: Chooses which images are held out.
        flip: Whether to mirror each training image from left to right with probability 1/2.
        shift: Moves each training image at random by up to this many pixels along each axis.
        seed: Seeds the shuffle, the flips and the shifts. By default it is drawn from torch's
            global generator.
    """

    name: str

    def __init__(
        self,
        batch_size: int = 256,
        *,
        root: str | Path | None = None,
        download: bool = True,
        val_share: float = 0.1,
        split_seed: int = 0,
        flip: bool = False,
        shift: int = 0,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, {"val": val_share}, split_seed, seed, flip=flip, shift=shift)
        self.root, self.download = image_sets.data_root(root), download

    def prepare_data(self) -> None:
        """Download, in one process only."""
        if not self.splits:
            self.read()

    def read(self) -> ImageSet:
        return image_sets.load_torchvision(self.name, self.root, download=self.download)


class MNIST(TorchvisionSplits):
    """70,000 handwritten digits, grey, 28×28 (LeCun and Cortes)."""

    name = "MNIST"


class FashionMNIST(TorchvisionSplits):
    """70,000 articles of clothing in 10 classes, grey, 28×28 (Xiao, Rasul and Vollgraf)."""

    name = "FashionMNIST"


class CIFAR10(TorchvisionSplits):
    """60,000 photographs in 10 classes, RGB, 32×32 (Krizhevsky)."""

    name = "CIFAR10"


class ImageFolder(ImageSplits):
    """Your own images, laid out as for torchvision's ``ImageFolder``: ``root/<class>/<file>``.

    If ``root`` holds ``train/<class>/``, and perhaps ``val`` and ``test``, those are the splits.
    Names such as ``seg_train``, ``TestSet`` and ``val2017`` count too. ``setup`` prints the classes
    and the sizes of the splits, and warns of images and folders that it leaves out.
    :func:`torch_hebb.data.read_images` says how the files are read.

    Copies of an image, and the frames of a file, stay in one split. A checkpoint records the split
    of each image by its content, so that it holds after files were added, removed or renamed.

    Args:
        root: The folder that holds the classes or the splits.
        batch_size: The number of training samples that each process gets in a batch.
        size: ``(height, width)``, or one number for both, to which each image is stretched.
        channels: 1 for grey, 3 for RGB.
        value_range: The values that are black and white in files of more than 8 bits a channel.
            By default the whole folder shares the smallest bit depth that holds all but its hot
            pixels.
        frames: Whether a stack or an animation gives "all" its frames, or the "first".
        strict: Whether to refuse classes that differ only in case, classes that share their
            subfolders, and images in a format that is not read. Otherwise the folders are taken as
            they stand, and those images are left out.
        val_share: The share of each class, after the test images, held out for validation.
        test_share: The share of each class held out for testing.
        split_seed: Chooses which images are held out.
        flip: Whether to mirror each training image from left to right with probability 1/2.
        shift: Moves each training image at random by up to this many pixels along each axis.
        seed: Seeds the shuffle, the flips and the shifts. By default it is drawn from torch's
            global generator.
    """

    restores_reading = True

    def __init__(
        self,
        root: str | Path,
        batch_size: int = 64,
        *,
        size: int | tuple[int, int] = 32,
        channels: int = 3,
        value_range: tuple[float, float] | None = None,
        frames: Frames = "all",
        strict: bool = True,
        val_share: float = 0.1,
        test_share: float = 0.1,
        split_seed: int = 0,
        flip: bool = False,
        shift: int = 0,
        seed: int | None = None,
    ) -> None:
        shares = {"test": test_share, "val": val_share}
        super().__init__(batch_size, shares, split_seed, seed, flip=flip, shift=shift)
        self.value_range = self._given_range = check_range(value_range)
        self.root, self.size, self.channels = Path(root).expanduser(), check_size(size), channels
        self.frames, self.strict = frames, strict

    def read(self) -> ImageSet:
        return image_sets.load_folder(
            self.root, self.size, self.channels, self.value_range, self.frames, self.strict
        )

    def rescale(self, value_range: ValueRange) -> None:
        """Read deep images on the scale that a network has learnt, unless another was given."""
        scale = check_range(value_range)
        if self._given_range not in (None, scale):
            raise ValueError(
                f"the data and the network disagree: one scales images by {self._given_range}, the "
                f"other by {scale}; give the data module the value_range that was trained on"
            )
        if scale != self.value_range:
            self.value_range = scale
            self.splits = self.splits and self.load()

    def state_dict(self) -> dict[str, Any]:
        reading = {"frames": self.frames, "strict": self.strict, "members": self._members}
        return super().state_dict() | reading | {VERSION_KEY: FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a run's split and scale. Lightning calls this after ``setup``."""
        state = migrate("image folder state", state_dict, state_dict.get(VERSION_KEY))
        super().load_state_dict(state)
        if (members := state["members"]) is not None:
            members = {n: members[n].cpu().long().flatten() for n in SPLITS if n in members}
        reading = state["frames"], check_range(state["range"]) or self.value_range
        is_same = reading == (self.frames, self.value_range) and _same(members, self._members)
        (self.frames, self.value_range), self._members = reading, members
        self.strict = self.strict and bool(state["strict"])
        if self.splits and not is_same:
            self.splits = self.load()


def _same(first: Members | None, second: Members | None) -> bool:
    if first is None or second is None or first.keys() != second.keys():
        return False
    return all(first[split].equal(second[split]) for split in first)
