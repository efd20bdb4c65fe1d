"""The front page's picture: a CC0 photograph by Rachel Michetti, from a fifth of its pixels."""

from collections.abc import Sequence

import numpy as np
import skimage.data
from PIL import Image

import torchcs
from experiments import common
from torchcs.operators import random_mask


def main(argv: Sequence[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    side = 32 if arguments.quick else 300
    photo = skimage.data.coffee()[10:, 140:][:side, :side]
    known = random_mask(photo.shape[:2], 0.2).numpy()[..., None]
    gap = np.full((side, 6, 3), 255, np.uint8)
    panels = [photo, gap, photo * known, gap, torchcs.inpaint(photo * known, known=known)]
    arguments.output.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.hstack(panels)).save(arguments.output / "before-after.jpg", quality=88)


if __name__ == "__main__":
    main()
