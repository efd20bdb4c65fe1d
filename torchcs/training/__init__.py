"""Learning by unrolling, with Lightning."""

from torchcs.training.data import Arrays, Pictures, SparseVectors
from torchcs.training.files import Files
from torchcs.training.module import Unrolled
from torchcs.training.sensing import BlockMatrix, KSpace, Matrix, Pixels, Sensing, Spread

__all__ = [
    "Arrays",
    "BlockMatrix",
    "Files",
    "KSpace",
    "Matrix",
    "Pictures",
    "Pixels",
    "Sensing",
    "SparseVectors",
    "Spread",
    "Unrolled",
]
