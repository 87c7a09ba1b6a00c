"""The 8×8 handwritten digits that scikit-learn bundles (Alpaydin, UCI repository)."""

import torch
from torch import Tensor


def load_digits(seed: int = 0) -> dict[str, tuple[Tensor, Tensor]]:
    """The 1,797 digits as ``"train"``, ``"val"`` and ``"test"`` pairs of pixels and labels.

    A fifth is held out for testing and a tenth of the rest for validation, class by class. The 64
    pixels are scaled to [0, 1] and then centred on the training set's mean.

    Args:
        seed: Chooses the split.

    Example:
        >>> pixels, labels = load_digits()["test"]
        >>> pixels.shape
        torch.Size([360, 64])
    """
    from sklearn import datasets, model_selection  # a second's import that other readers can spare

    pixels, labels = datasets.load_digits(return_X_y=True)
    split = model_selection.train_test_split
    rest, test = split(range(len(labels)), test_size=0.2, stratify=labels, random_state=seed)
    train, val = split(rest, test_size=0.1, stratify=labels[rest], random_state=seed)
    centred = torch.tensor((pixels - pixels[train].mean(0)) / 16, dtype=torch.float32)
    rows = {"train": train, "val": val, "test": test}
    return {name: (centred[part], torch.tensor(labels[part])) for name, part in rows.items()}
