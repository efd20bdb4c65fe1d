"""From a Lightning checkpoint to a model file."""

from pathlib import Path
from typing import Any

import torch

from torchcs.recovery.models import check_version, restore, save_model
from torchcs.solvers import Solver

VERSION = 1  # of the "torchcs" entry in a checkpoint


def export(checkpoint_path: str | Path, model_path: str | Path) -> None:
    """Write the solver in a checkpoint as a .safetensors model."""
    save_model(read_checkpoint(checkpoint_path)[0], model_path)


def read_checkpoint(path: str | Path) -> tuple[Solver, dict[str, Any]]:
    """The solver in a checkpoint, and the settings of its training."""
    checkpoint = open_checkpoint(path)
    stored = checkpoint["torchcs"]
    try:
        if "architecture" not in stored:
            raise ValueError("its solver has parts that are not torchcs's; load its state_dict")
        weights = {k.removeprefix("solver."): v for k, v in checkpoint["state_dict"].items()}
        return restore(stored["architecture"], weights), stored["settings"]
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error


def open_checkpoint(path: str | Path) -> dict[str, Any]:
    """The contents of a checkpoint of ours, read without running any code in it."""
    if not Path(path).is_file():
        raise ValueError(f"there is no checkpoint {path}")
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
    except Exception as error:  # a damaged file can raise nearly anything
        raise ValueError(f"{path} is damaged, or holds more than tensors and plain data") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("torchcs"), dict):
        raise ValueError(f"{path} is not a checkpoint of `torchcs fit`")
    try:
        check_version(checkpoint["torchcs"].get("version"), VERSION)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    return checkpoint
