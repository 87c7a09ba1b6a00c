"""The work of the ``evaluate`` command."""

from pathlib import Path

import pytorch_lightning as pl

from torch_hebb.cli.work.trained import TrainedRun


def evaluate(path: Path, config: str | None, location: Path | None) -> dict[str, float]:
    """Return the test metrics of a checkpoint."""
    run = TrainedRun(path, config)
    if not has_test(run.model):
        raise ValueError(
            f"{type(run.model).__name__} has no test to run; its results are in metrics.json"
        )
    data = run.data(location)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    with run.running():
        return run_test(trainer, run.model, data)


def has_test(model: pl.LightningModule) -> bool:
    """Return whether a model defines a test step."""
    return type(model).test_step is not pl.LightningModule.test_step


def run_test(
    trainer: pl.Trainer, model: pl.LightningModule, data: pl.LightningDataModule | None
) -> dict[str, float]:
    """Return a model's test metrics, or none if it has no test."""
    results = trainer.test(model, datamodule=data, verbose=False) if has_test(model) else []
    return {name: value for result in results for name, value in result.items()}
