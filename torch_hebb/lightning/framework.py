"""The Lightning package that this copy of the classes is built on.

A Trainer of ``lightning.pytorch`` refuses a module of ``pytorch_lightning``, and the other way
round. So this folder is imported once for each: as ``torch_hebb.lightning``, and on demand as
``torch_hebb.lightning.pytorch``. Its files therefore import each other with relative imports, and
take Lightning from here.
"""

# A type checker sees one copy of the classes, so it is shown the bases of both packages.
# mypy: disable-error-code="misc"

from typing import TYPE_CHECKING, Any

from .plain import AdvisesPlainModules

if TYPE_CHECKING:
    import lightning.pytorch as unified
    import pytorch_lightning as pl

    class Callback(Any): ...  # no hook could take the Trainer of both

    class LightningDataModule(pl.LightningDataModule, unified.LightningDataModule): ...

    class LightningModule(pl.LightningModule, unified.LightningModule): ...

else:
    if __name__.endswith(".pytorch.framework"):
        import lightning.pytorch as pl
    else:
        import pytorch_lightning as pl

    class Callback(AdvisesPlainModules, pl.Callback):
        """The base of this library's callbacks."""

    LightningDataModule = pl.LightningDataModule
    LightningModule = pl.LightningModule

__all__ = ["Callback", "LightningDataModule", "LightningModule", "pl"]
