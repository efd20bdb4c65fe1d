"""Compressed sensing in PyTorch: recover pictures and signals from few measurements."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchcs import metrics, operators, solvers, thresholds, transforms
    from torchcs.recovery.inpainting import inpaint
    from torchcs.recovery.methods import named_solver
    from torchcs.recovery.models import load_model, save_model
    from torchcs.recovery.names import METHODS, MODELS
    from torchcs.recovery.reconstruction import reconstruct
    from torchcs.recovery.selection import choose_lambda
    from torchcs.solvers import Result, Status

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "MODELS",
    "Result",
    "Status",
    "choose_lambda",
    "inpaint",
    "load_model",
    "metrics",
    "named_solver",
    "operators",
    "reconstruct",
    "save_model",
    "solvers",
    "thresholds",
    "transforms",
]

# Names are imported on first use, so that `torchcs --help` need not wait for torch.
_HOMES = {
    "METHODS": "recovery.names",
    "MODELS": "recovery.names",
    "Result": "solvers",
    "Status": "solvers",
    "choose_lambda": "recovery.selection",
    "inpaint": "recovery.inpainting",
    "load_model": "recovery.models",
    "named_solver": "recovery.methods",
    "reconstruct": "recovery.reconstruction",
    "save_model": "recovery.models",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchcs.{_HOMES[name]}"), name)
    if name in __all__ or name in ("kernels", "training"):
        return importlib.import_module(f"torchcs.{name}")
    raise AttributeError(f"module 'torchcs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
