import statistics

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcs import kernels
from torchcs.thresholds import FICI

EXAMPLE = [
    0,
    0.05,
    0.9,
    1,
    1.2,
    1.3,
    1.45,
    1.5,
    2.4,
    2.6,
    2.7,
    2.9,
    3,
    3.1,
    6,
    6.4,
    6.5,
    6.9,
    7,
    7.2,
]
EXAMPLE += [40, 55, 300, 1000]


def search(values, dtype=torch.float64, **options):
    with kernels.disabled():
        return FICI(**options).search(torch.as_tensor(values, dtype=dtype))


def plain_loop(values, gamma=1.1, overlap=0.0, regions=3, floor=1.2e-4):
    s = sorted(map(abs, values))
    threshold = floor * s[-1]
    first = next((i for i, value in enumerate(s) if value > threshold), len(s))
    for _ in range(regions):
        upper, lower = float("inf"), float("-inf")
        for last in range(first + 1, len(s)):
            window = s[first : last + 1]
            mean, reach = statistics.mean(window), gamma * statistics.stdev(window)
            upper, lower = min(upper, mean + reach), max(lower, mean - reach)
            if upper - lower < overlap * 2 * reach:
                threshold, first = s[last], last
                break
        else:
            break
    return threshold


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("gamma", "overlap", "expected"),
    [
        (0.8, 0, [1.5, 7, 55, 55]),
        (0.8, 0.5, [1.2, 1.45, 2.4, 2.9]),
        (1.1, 0, [3.1, 3.1, 3.1, 3.1]),
        (1.1, 0.5, [1.2, 1.5, 6, 7]),
        (1.5, 0, [0.12, 0.12, 0.12, 0.12]),
        (1.5, 0.5, [1.2, 1.5, 6, 7.2]),
    ],
)
def test_the_worked_example(gamma, overlap, expected, dtype):
    found = [search(EXAMPLE, dtype, gamma=gamma, overlap=overlap, regions=n) for n in (1, 2, 3, 4)]
    assert torch.stack(found).tolist() == pytest.approx(expected)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(-6, 6) | st.integers(-5000, 5000), min_size=1, max_size=30),
    st.sampled_from([0.613, 0.917, 1.103, 1.409]),
    st.sampled_from([0.0, 0.313]),
    st.integers(1, 4),
)
def test_it_is_the_plain_loop_also_with_ties_and_zeros(values, gamma, overlap, regions):
    options = {"gamma": gamma, "overlap": overlap, "regions": regions}
    assert search(values, **options).item() == pytest.approx(plain_loop(values, **options))


def test_each_row_is_searched_alone():
    rows = torch.randn(12, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) ** 3
    rows[0], rows[1], rows[2] = 0, -7, rows[3] * 1000
    assert search(rows).tolist() == pytest.approx([plain_loop(row) for row in rows.tolist()])
    assert search(rows)[:2].tolist() == pytest.approx([0, 7 * 1.2e-4])


def test_float32_does_not_cancel_on_a_narrow_crowd():
    values = torch.tensor(EXAMPLE[2:20], dtype=torch.float64).add(8192).float()
    assert search(values, torch.float32).item() == plain_loop(values.tolist())


def test_complex_values_count_by_magnitude():
    values = torch.polar(torch.tensor(EXAMPLE), torch.arange(24.0))
    assert search(values, torch.complex64).item() == pytest.approx(3.1)


def test_gamma_and_the_floor_get_central_differences():
    rule = FICI(1.05, floor=0.04, overlap=0.5).double()
    rule.gamma.learn()
    rule.floor.learn()
    values = torch.randn(8, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    rule.search(values).log().sum().backward()

    def slope(name, value):
        fixed = {"gamma": 1.05, "floor": 0.04, "overlap": 0.5}
        above, below = (search(values, **{**fixed, name: value * f}) for f in (1.1, 0.9))
        return (above / below).log().sum().item() / (0.2 * value)

    # Γ is stored as its logarithm, and the floor as its logit.
    assert rule.gamma.raw.grad.item() == pytest.approx(slope("gamma", 1.05) * 1.05)
    assert rule.floor.raw.grad.item() == pytest.approx(slope("floor", 0.04) * 0.04 * 0.96)
    assert rule.gamma.raw.grad != 0 and rule.floor.raw.grad != 0


@pytest.mark.parametrize("options", [{"overlap": 2}, {"regions": 0}, {"gamma": -1}, {"every": 0.5}])
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        FICI(**options)
