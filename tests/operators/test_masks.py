import subprocess
import sys

import pytest
import torch

from torchcs.operators import radial_mask, random_mask, variable_density_mask

MASKS = [random_mask, variable_density_mask, radial_mask]
each_mask = pytest.mark.parametrize("draw", MASKS)


@each_mask
@pytest.mark.parametrize("shape", [(17, 23), (1, 9), (2, 2), (64, 64)])
@pytest.mark.parametrize("ratio", [0.2, 0.55, 1])
def test_the_number_of_samples_is_exact(draw, shape, ratio):
    mask = draw(shape, ratio)
    assert mask.shape == shape and mask.dtype == torch.bool
    assert mask.sum() == round(ratio * shape[0] * shape[1])


def test_a_seed_gives_the_same_mask_in_any_process():
    state, names = torch.get_rng_state(), ", ".join(draw.__name__ for draw in MASKS)
    program = "from torchcs.operators import *\n"
    program += f"print([draw((9, 8), 0.4, seed=3).tolist() for draw in ({names})])"
    there = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert there.stdout.strip() == str([draw((9, 8), 0.4, seed=3).tolist() for draw in MASKS])
    assert all(not torch.equal(d((32, 32), 0.3), d((32, 32), 0.3, seed=1)) for d in MASKS)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("draw", MASKS[1:])
def test_k_space_masks_favour_the_centre(draw):
    mask = draw((65, 64), 0.2, centered=True)
    assert mask[30:35, 30:35].all() and mask[:16].float().mean() < 0.2
    assert torch.equal(torch.fft.ifftshift(mask), draw((65, 64), 0.2))


@each_mask
@pytest.mark.parametrize(
    ("ratio", "message"), [(40, "40 % is 0.4"), (0, "above 0"), (1e-3, "raise")]
)
def test_a_bad_ratio_is_named(draw, ratio, message):
    with pytest.raises(ValueError, match=message):
        draw((8, 8), ratio)
