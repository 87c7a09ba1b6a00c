"""Data modules for labelled images."""

from pathlib import Path
from typing import Any, cast

from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.data import image_sets
from torch_hebb.data.image_sets import ImageSet
from torch_hebb.data.images import check_size

from .tensors import TensorSplits


class Pixels:
    """Images that are held as bytes, and become floats in [0, 1] when they are indexed."""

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
    """

    def __init__(
        self, batch_size: int, shares: dict[str, float], split_seed: int, seed: int | None
    ) -> None:
        super().__init__(batch_size, seed)
        self._shares = {
            split: check_number(f"{split}_share", share, 0, 1) for split, share in shares.items()
        }
        self.split_seed = split_seed
        self.classes: list[str] = []
        self.image_shape: tuple[int, ...] = ()

    def read(self) -> ImageSet:
        """The classes, and the splits that the source defines."""
        raise NotImplementedError

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        self.classes, splits = self.read()
        for split, share in self._shares.items():
            if split not in splits:
                parts = image_sets.hold_out(splits["train"], share, self.split_seed)
                splits["train"], splits[split] = parts
        self.image_shape = tuple(splits["train"][0].shape[1:])
        return {name: (cast(Tensor, Pixels(x)), labels) for name, (x, labels) in splits.items()}


class TorchvisionSplits(ImageSplits):
    """A published data set, with its own test set and a validation split from its training set.

    Args:
        batch_size: Of training, for each process.
        root: By default ``$TORCH_HEBB_DATA``, or else ``torch_hebb`` in the user's cache folder.
        download: Whether to fetch the files if they are missing.
        val_share: The share of each class that is held out for validation.
        split_seed: Chooses which images are held out.
        seed: Of the shuffle. By default it is drawn from torch's global generator.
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
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, {"val": val_share}, split_seed, seed)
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
    :func:`torch_hebb.data.read_images` says how the files are read.

    Args:
        root: The folder.
        batch_size: Of training, for each process.
        size: ``(height, width)``, or one number for both, to which each image is stretched.
        channels: 1 for grey, 3 for RGB.
        val_share: The share of each class, after the test images, held out for validation.
        test_share: The share of each class held out for testing.
        split_seed: Chooses which images are held out.
        seed: Of the shuffle. By default it is drawn from torch's global generator.
    """

    def __init__(
        self,
        root: str | Path,
        batch_size: int = 64,
        *,
        size: int | tuple[int, int] = 32,
        channels: int = 3,
        val_share: float = 0.1,
        test_share: float = 0.1,
        split_seed: int = 0,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, {"test": test_share, "val": val_share}, split_seed, seed)
        self.root, self.size, self.channels = Path(root).expanduser(), check_size(size), channels

    def read(self) -> ImageSet:
        return image_sets.load_folder(self.root, self.size, self.channels)
