"""`torchcs fit`, `validate`, `test` and `predict`."""

import warnings
from collections.abc import Sequence

import torch
from lightning import LightningDataModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchcs.recovery.models import check_version, fit_weights
from torchcs.training.export import open_checkpoint, read_checkpoint
from torchcs.training.module import Unrolled

VERSION = 1  # of a config file
_HARMLESS = (  # warnings of Lightning that a user can do nothing about, or need not
    "args parameter is intended",
    "does not have many workers",
    "exists and is not empty",
    "LeafSpec",
)


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--version", type=int, default=1, help="The config's format version.")
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults(
            {"checkpoint.save_last": True, "checkpoint.enable_version_counter": False}
        )

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        try:
            check_version(config.version, VERSION)
        except ValueError as error:
            raise ValueError(f"cannot use the config: {error}") from error
        # One fixed folder lets `--ckpt_path last` find the checkpoint after a kill.
        config.checkpoint.dirpath = config.checkpoint.dirpath or config.trainer.default_root_dir
        if self.subcommand != "fit" or config.trainer.logger is False:
            self.save_config_callback = None  # it could replace a user's own config.yaml

    def _parse_ckpt_path(self) -> None:
        """Our checkpoints hold no hyperparameters for the parser, but a whole architecture."""

    def after_instantiate_classes(self) -> None:
        path = self.config[str(self.subcommand)].ckpt_path
        if path is None or path in ("last", "best") or "://" in str(path):
            return
        checkpoint = open_checkpoint(path)
        if self.subcommand != "fit" and "architecture" in checkpoint["torchcs"]:
            self.model.solver = read_checkpoint(path)[0]
        try:
            fit_weights(self.model, checkpoint["state_dict"])
        except ValueError as error:
            raise ValueError(f"{path} belongs to another config: {error}") from error


def run(argv: Sequence[str]) -> None:
    """Run the LightningCLI on a subcommand and its arguments."""
    # Gates that are shut give denormal gradients, which slow a CPU several times over.
    torch.set_flush_denormal(True)
    try:
        with warnings.catch_warnings():
            for harmless in _HARMLESS:
                warnings.filterwarnings("ignore", f".*{harmless}")
            _CLI(
                Unrolled,
                LightningDataModule,
                subclass_mode_data=True,
                seed_everything_default=0,
                trainer_defaults={"gradient_clip_val": 1.0, "num_sanity_val_steps": 0},
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"prog": "torchcs", "exit_on_error": False},
                args=list(argv),
            )
    finally:
        torch.set_flush_denormal(False)
