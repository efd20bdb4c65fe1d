"""The names that users can give. This module loads nothing, so that `--help` can list them."""

PAPER_METHODS = (
    "ista",
    "twist",
    "fici-twist",
    "fista",
    "restart-fista",
    "rada-fista",
    "fipita",
    "salsa",
    "nesta",
    "yall1",
    "lp",
    "saita",
    "co-l1",
)
METHODS = ("auto", "shifted-dct", "learned", *PAPER_METHODS)
MODELS = ("inpainting", "block-cs", "fourier", "fici-twist-20", "fipita-16")
TRANSFORMS = ("identity", "dct", "cdf97")  # and the orthogonal wavelets of PyWavelets
