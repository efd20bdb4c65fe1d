"""The papers' methods, as compositions whose defaults follow the data."""

from torchcs.recovery.options import Options
from torchcs.solvers import FIPITA, FISTA, ISTA, NESTA, SALSA, YALL1, Prior, Solver, Stop, TwIST
from torchcs.thresholds import FICI, Falling, Lp, Power, Reweighted, Soft
from torchcs.transforms import DCT, Identity, Transform, Undecimated, Union

_STOP = Stop(1000, 1e-5, every=5)
_RESTARTS = {"fista": "never", "restart-fista": "reset", "rada-fista": "rada"}


def paper_solver(method: str, options: Options) -> Solver:
    """The solver for one of `PAPER_METHODS`."""
    if method in ("lp", "saita", "co-l1"):
        return _reweighted(method, options)
    transform = options.layer(Identity() if options.ndim == 1 else DCT(ndim=options.ndim))
    stop = options.stop(_STOP)
    if method == "fici-twist":
        return _fici_twist(transform, options)
    if method == "nesta":
        stage = max(2, min(40, stop.iterations // 6))
        rule = Falling(0.1, iterations=5 * stage, every=stage, lam=options.lam)
        return NESTA(Prior(transform, Soft(), rule), stop=stop)
    if method == "yall1" and options.lam is None:
        return YALL1(Prior(transform, Soft(), Falling(end=0.1, iterations=1)), stop=stop)
    rule = Falling(iterations=max(1, min(200, stop.iterations * 3 // 4)), lam=options.lam)
    prior = Prior(transform, Power() if method == "fipita" else Soft(), rule)
    if method in _RESTARTS:
        return FISTA(prior, restart=_RESTARTS[method], stop=stop)
    if method == "yall1":
        return YALL1(prior, constrained=False, beta=10, stop=stop)
    return {"ista": ISTA, "twist": TwIST, "fipita": FIPITA, "salsa": SALSA}[method](
        prior, stop=stop
    )


def _fici_twist(transform: Transform, options: Options) -> Solver:
    stop = options.stop(Stop(1000, 1e-3, "mean", every=10))
    ceiling = Falling(iterations=300) if options.ndim == 1 else None
    prior = Prior(transform, Soft(), FICI(ceiling=ceiling))
    return TwIST(prior, alpha=1, beta=1.7, safeguard=False, stop=stop)


def _reweighted(method: str, options: Options) -> Solver:
    frame = Union([Undecimated(name, ndim=options.ndim) for name in ("db1", "db2")])
    transform = options.layer(Identity() if options.ndim == 1 else frame)
    stop = options.stop(Stop(480))
    rule = Reweighted("equal" if method == "lp" else "norm")
    return FISTA(
        Prior(transform, Soft() if method == "co-l1" else Lp(), rule), restart="reset", stop=stop
    )
