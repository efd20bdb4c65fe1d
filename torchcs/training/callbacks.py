"""What is logged besides the scores."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchvision.utils import save_image

from torchcs.solvers import Solver

_SAMPLES = 3
_MOST_CURVES = 32  # a constant with more values than this is logged by their mean


class LearnedValues(Callback):
    """Logs the learned constants after each epoch, and prints the solver at the end."""

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        solver = module.get_submodule("solver")
        logged: dict[str, Tensor] = {}
        assert isinstance(solver, Solver)
        for name, constant in solver.constants().items():
            values = constant.values().detach().flatten()
            if constant.raw is not None and 1 < len(values) <= _MOST_CURVES:
                logged |= {f"learned/{name}/{i:02}": value for i, value in enumerate(values)}
            elif constant.raw is not None:
                logged[f"learned/{name}"] = values.mean()
        module.log_dict(logged, sync_dist=True)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.progress_bar_callback is not None:  # without one, the user wants silence
            trainer.print(module.get_submodule("solver"))


class SamplePictures(Callback):
    """Logs the first validation pictures: truth, estimate, and the error times four."""

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        logger = trainer.logger
        if batch_idx >= _SAMPLES or outputs.ndim != 3 or logger is None or trainer.sanity_checking:
            return
        if not trainer.is_global_zero:
            return
        truth, estimate = (_shown(v[0]) for v in (batch.x, outputs))
        low, span = truth.min(), (truth.max() - truth.min()).clamp(min=1e-30)
        panels = torch.cat([truth - low, estimate - low, 4 * (estimate - truth).abs()], -1)
        picture = (panels / span).clamp(0, 1)[None]
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(f"val/sample{batch_idx}", picture, trainer.global_step)
        elif logger.log_dir is not None:
            Path(logger.log_dir).mkdir(parents=True, exist_ok=True)
            save_image(picture, Path(logger.log_dir) / f"sample{batch_idx}.png")


def _shown(x: Tensor) -> Tensor:
    return (x.abs() if x.is_complex() else x).float().cpu()
