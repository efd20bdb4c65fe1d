"""The papers' methods, as compositions whose defaults follow the data."""

from typing import Any, NamedTuple

from torchcs.recovery.options import Options
from torchcs.solvers import FIPITA, FISTA, ISTA, NESTA, SALSA, YALL1, Prior, Solver, Stop, TwIST
from torchcs.thresholds import FICI, Falling, Lp, Power, Reweighted, Rule, Shrinkage, Soft
from torchcs.transforms import CDF97, DCT, Identity, Transform, Undecimated, Union, Wavelet

_RESTARTS = {"fista": "never", "restart-fista": "reset", "rada-fista": "rada"}
_WITHOUT_LAM = {
    "fici-twist": ("finds its own threshold", "twist"),
    "nesta": ("holds a constraint, which noise= widens", "salsa"),
    "saita": ("estimates its weights from noise=", "lp"),
    "co-l1": ("estimates its weights from noise=", "fista"),
}
_STAGES = 8  # of NESTA's continuation
_ROUNDS = 12  # of reweighting
_COARSER = 0.6  # a wavelet level is cut at this share of the next finer one's threshold


class _Kind(NamedTuple):
    """What suits one kind of signal. Thresholds are shares of the data's scale."""

    smooth: bool  # it has a large mean and full coarse scales, which must not be cut
    start: float
    end: float
    fall: int  # the iterations from start to end
    tolerance: float
    n: float  # FIPITA's exponent
    margin: float  # the deviations of the noise at which a non-convex shrinkage ends
    pace: float  # YALL1's threshold


_SPARSE = _Kind(False, 0.5, 1e-4, 200, 1e-5, 1.5, 2.75, 0.1)
_WAVEFORM = _Kind(True, 4.0, 3e-4, 200, 1e-5, 1.5, 2.0, 0.2)
# A picture is only nearly sparse: a hard cut loses its texture, and a low one gains nothing.
_PICTURE = _Kind(True, 2.0, 5e-3, 100, 1e-4, 1.1, 1.5, 0.2)


def paper_solver(method: str, options: Options) -> Solver:
    """The solver for one of `PAPER_METHODS`."""
    if options.lam is not None and method in _WITHOUT_LAM:
        reason, other = _WITHOUT_LAM[method]
        raise ValueError(f"{method} takes no lam: it {reason}; leave lam out, or use {other}")
    transform = options.layer(_default_transform(method, options.ndim))
    kind = _WAVEFORM if options.ndim == 1 else _PICTURE
    kind = _SPARSE if isinstance(transform, Identity) else kind
    if method == "fici-twist":
        return _fici_twist(transform, kind, options)
    if method in ("saita", "co-l1"):
        return _reweighted(Lp() if method == "saita" else Soft(), transform, kind, options)

    stop = options.stop(Stop(1000, kind.tolerance, every=5))
    common: dict[str, Any] = {"stop": stop, "start": _start(kind)}
    # Without momentum the iterate cannot follow a threshold that falls as fast.
    fall = _within(kind.fall * (3 if method == "ista" else 1), stop)

    def prior(shrinkage: Shrinkage, rule: Rule | None = None, margin: float = 1.25) -> Prior:
        if rule is None:
            rule = Falling(kind.start, kind.end, iterations=fall, margin=margin, lam=options.lam)
        weights = _level_weights(transform) if kind.smooth else None
        return Prior(transform, shrinkage, rule, weights=weights, keep_mean=kind.smooth)

    if method == "nesta":
        stage = max(2, fall // _STAGES)
        rule = Falling(kind.start, kind.end, iterations=_STAGES * stage, every=stage, margin=0.1)
        return NESTA(prior(Soft(), rule), **common)
    if method == "yall1" and options.lam is None:
        return YALL1(prior(Soft(), Falling(end=kind.pace, iterations=1)), **common)
    if method == "yall1":
        return YALL1(prior(Soft()), constrained=False, beta=10, **common)
    if method == "fipita":
        return FIPITA(prior(Power(kind.n), margin=kind.margin), **common)
    if method == "lp":
        return FISTA(prior(Lp(), margin=kind.margin), restart="reset", **common)
    if method in _RESTARTS:
        return FISTA(prior(Soft()), restart=_RESTARTS[method], **common)
    return {"ista": ISTA, "twist": TwIST, "salsa": SALSA}[method](prior(Soft()), **common)


def _fici_twist(transform: Transform, kind: _Kind, options: Options) -> Solver:
    if kind is _PICTURE:
        stop = options.stop(Stop(1000, 1e-2, "mean", every=40))
        prior = Prior(transform, Soft(), FICI())
        return TwIST(prior, alpha=1, beta=1.7, safeguard=False, stop=stop, start=_start(kind))
    # On a sparse signal FICI cuts too low at first, and the papers' α and β then barely move.
    stop = options.stop(Stop(1000, 1e-4, "mean", every=10))
    rule = FICI(ceiling=Falling(iterations=_within(300, stop)))
    return TwIST(Prior(transform, Soft(), rule), stop=stop)


def _reweighted(
    shrinkage: Shrinkage, transform: Transform, kind: _Kind, options: Options
) -> Solver:
    stop = options.stop(Stop(_ROUNDS * Reweighted().every))
    every = max(1, stop.iterations // _ROUNDS)
    rule = Reweighted(every=every, rounds=max(1, stop.iterations // every * 3 // 4))
    prior = Prior(transform, shrinkage, rule, keep_mean=kind.smooth)
    return FISTA(prior, restart="reset", stop=stop, start=_start(kind))


def _default_transform(method: str, ndim: int) -> Transform:
    if ndim == 1:
        return Identity()
    if method in ("lp", "saita", "co-l1"):
        return Union([Undecimated(name, ndim=ndim) for name in ("db1", "db2")])
    return DCT(ndim=ndim)


def _level_weights(transform: Transform) -> list[float] | None:
    """Coarse wavelet levels of a smooth signal are full, so they are cut less than fine ones."""
    if isinstance(transform, Union):
        parts = [_level_weights(m) or [1.0] * m.band_count for m in transform.members]
        weights = [weight for part in parts for weight in part]
    elif isinstance(transform, Wavelet | CDF97 | Undecimated):
        # The filters of an undecimated level also have less energy than those before.
        ratio = _COARSER * (2 ** (-transform.ndim / 2) if isinstance(transform, Undecimated) else 1)
        sides = 2**transform.ndim - 1
        weights = [1.0, *(ratio ** (band // sides) for band in range(transform.band_count - 1))]
    else:
        return None
    return None if min(weights) == 1 else weights


def _start(kind: _Kind) -> str:
    return "smooth" if kind.smooth else "adjoint"


def _within(iterations: int, stop: Stop) -> int:
    """A schedule that leaves a quarter of a short run at its last value."""
    return max(1, min(iterations, stop.iterations * 3 // 4))
