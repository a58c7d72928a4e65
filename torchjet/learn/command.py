"""The Hydra entry point behind train/fit_score.py and `torchjet train`."""

import argparse
import sys
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig


@hydra.main(config_path="pkg://torchjet.configs", config_name="train", version_base="1.3")
def _job(config: DictConfig) -> None:
    # Imported late, so that --help and a mistyped override answer at once.
    from lightning_fabric.utilities.exceptions import MisconfigurationException
    from pytorch_lightning.utilities.rank_zero import rank_zero_only

    from .run import summary, train

    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        train(config, folder)
        # Under a launcher every rank gets here, and only the first has results.
        rank_zero_only(lambda: print(summary(folder)))()
    except (ValueError, OSError, MisconfigurationException) as error:
        sys.exit(f"torchjet: {' '.join(str(error).split())}")


def main(overrides: list[str] | None = None) -> None:
    arguments = sys.argv if overrides is None else ["torchjet train", *overrides]
    # Python 3.14's argparse checks help strings eagerly, and Hydra 1.3 gives it a lazy one.
    with (
        mock.patch.object(sys, "argv", arguments),
        mock.patch.object(argparse.ArgumentParser, "_check_help", create=True),
    ):
        _job()
