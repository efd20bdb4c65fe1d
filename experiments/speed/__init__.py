"""Our speed beside PyLops, PyProximal, SigPy, deepinv, scikit-learn and scikit-image."""
