"""From a method's name to its solver."""

import dataclasses
import os
from pathlib import Path

from torch import Tensor

from torchcs.operators import BlockDense, Fourier, Inpainting, Operator
from torchcs.recovery.models import frozen_model, load_model
from torchcs.recovery.names import METHODS, MODELS, PAPER_METHODS
from torchcs.recovery.options import Options
from torchcs.recovery.papers import paper_solver
from torchcs.recovery.shifted import recipe_for, shifted_dct
from torchcs.solvers import Solver
from torchcs.transforms import Transform

Method = str | os.PathLike[str] | Solver


def named_solver(
    method: str,
    *,
    ndim: int = 2,
    transform: str | Transform | None = None,
    block: int | None = None,
    lam: float | Tensor | None = None,
    iterations: int | None = None,
) -> Solver:
    """A new solver for a named method, to call, inspect or train.

    `ndim` is 1 for vectors and 2 for pictures. The other options are those of `reconstruct`. With
    no operator to go by, `auto` is the untrained default and `learned` the inpainting model.
    """
    options = Options(ndim, transform, block, lam, iterations)
    chosen = _choose(method, None, options)
    return chosen if isinstance(chosen, Solver) else load_model(chosen)


def solver_for(method: Method, operator: Operator, options: Options, like: Tensor) -> Solver:
    """The solver that `method` stands for on this operator, where `like` lives."""
    if isinstance(method, Solver):
        _refuse_options(options, "a solver")
        return method
    if options.ndim == 1 and options.transform is None and isinstance(operator, Inpainting):
        # A signal that is sparse as it stands cannot be recovered from some of its samples.
        options = dataclasses.replace(options, transform="dct") if method in METHODS else options
    chosen = _choose(os.fspath(method), operator, options)
    return chosen.to(like.device) if isinstance(chosen, Solver) else frozen_model(chosen, like)


def _choose(method: str, operator: Operator | None, options: Options) -> Solver | str:
    """An untrained solver, or the name or path of a trained one."""
    model = None if operator is None else _model_for(operator)
    if method == "auto":
        if model is not None and not options.given():
            return model
        smooth = options.ndim > 1 or isinstance(operator, Inpainting)
        method = "shifted-dct" if smooth and options.transform in (None, "dct") else "fipita"
    if method == "shifted-dct":
        return shifted_dct(options, recipe_for(operator, options.ndim))
    if method in PAPER_METHODS:
        return paper_solver(method, options)
    if method == "learned":
        if options.ndim == 1:
            raise ValueError("the learned models are for pictures; use method='auto' for a vector")
        method = model or ("inpainting" if operator is None else "block-cs")
    elif method not in MODELS and not Path(method).suffix and not Path(method).exists():
        raise ValueError(
            f"unknown method {method!r}; choose from {', '.join(METHODS)}, "
            f"the models {', '.join(MODELS)}, or give a model file"
        )
    _refuse_options(options, "a trained model")
    return method


def _model_for(operator: Operator) -> str | None:
    """The shipped model that was trained for this kind of measurement."""
    if len(operator.shape) < 2:
        return None
    if isinstance(operator, Inpainting):
        return "inpainting" if len(operator.shape) == 2 else None
    if isinstance(operator, Fourier):
        return "fourier" if operator.real and len(operator.shape) == 2 else None
    return "block-cs" if isinstance(operator, BlockDense) else None


def _refuse_options(options: Options, owner: str) -> None:
    if given := options.given():
        raise ValueError(f"{owner} has its own {' and '.join(given)}; name an untrained method")
