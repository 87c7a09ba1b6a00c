"""The config of a run, as its checkpoint and its ``config.yaml`` hold it."""

from typing import Any

from torch_hebb._stored import Data


def waive_later_checks(config: Data) -> Data:
    """Let a run of format 3 go on with what was accepted then, and is refused in a new one."""
    config = _waived(config)
    if isinstance(trainer := config.get("trainer"), dict):  # neither setting had any effect
        trainer.pop("gradient_clip_val", None)
        if plugins := trainer.get("plugins"):
            plugins = plugins if isinstance(plugins, list) else [plugins]
            trainer["plugins"] = [p for p in plugins if not _class_of(p).endswith("CheckpointIO")]
    return config


def _waived(settings: Any) -> Any:
    if isinstance(settings, list):
        return [_waived(item) for item in settings]
    if not isinstance(settings, dict):
        return settings
    settings = {key: _waived(value) for key, value in settings.items()}
    home, _, name = _class_of(settings).rpartition(".")
    arguments = settings.get("init_args")
    if not (home.startswith("torch_hebb") and isinstance(arguments, dict)):
        return settings
    if name == "NeuroGym":
        arguments.setdefault("strict", False)
    elif name == "CausalMap":
        arguments.setdefault("missing", False)
    elif name == "TimeSeries" and arguments.get("path"):
        arguments["options"] = {"missing": False, **(arguments.get("options") or {})}
    return settings


def _class_of(settings: Any) -> str:
    return str(settings.get("class_path") if isinstance(settings, dict) else settings)
