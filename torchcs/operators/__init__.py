"""Measurement models: `operator(x)` measures, and `operator.adjoint(y)` goes back."""

from torchcs.operators.base import Operator
from torchcs.operators.blur import Blur
from torchcs.operators.coils import MultiCoil
from torchcs.operators.custom import Custom, from_deepinv
from torchcs.operators.dense import BlockDense, Dense
from torchcs.operators.fourier import Fourier
from torchcs.operators.inpainting import Inpainting
from torchcs.operators.masks import radial_mask, random_mask, variable_density_mask
from torchcs.operators.structured import Hadamard, SpreadSpectrum

__all__ = [
    "BlockDense",
    "Blur",
    "Custom",
    "Dense",
    "Fourier",
    "Hadamard",
    "Inpainting",
    "MultiCoil",
    "Operator",
    "SpreadSpectrum",
    "from_deepinv",
    "radial_mask",
    "random_mask",
    "variable_density_mask",
]
