"""One training run, from its config to its folder."""

import csv
import logging
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.rank_zero import rank_zero_only

from ..checks import as_count
from ..files.atomic import replacing
from ..scores.network import read_checkpoint
from .callbacks import AtomicCheckpointIO, JetCheckpoints, Progress, best_row
from .data import NoisyBatches, Samples, load_samples
from .ema import EMA
from .module import ScoreModule

_SUMMARY_COLUMNS = ("score/rms", "score/response_rms", "score/inconsistency", "jet/error_two_scale", "jet/error")
_TERMINATED = 143


def build(config: DictConfig) -> tuple[ScoreModule, NoisyBatches, Samples]:
    """The module, its data and the samples behind them, all decided by the config's seed."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    seed = as_count(settings["seed"], "seed", 0)
    samples = load_samples(settings["data"], seed)
    data = NoisyBatches(samples, settings["data"]["batch_size"], seed, settings["data"]["target"])
    for key in ("model.width", "model.blocks", "model.frequencies", "trainer.max_steps", "eval.save_every"):
        as_count(OmegaConf.select(config, key), key)
    # What must not change if a run is to be resumed.
    identity = {key: settings[key] for key in ("seed", "model", "optim", "ema")}
    identity |= {
        "data": [samples.fingerprint(), data.batch_size, data.target],
        "trainer.max_steps": config.trainer.max_steps,
    }
    record = {"domain": asdict(samples.domain), "config": settings, "identity": identity}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        module = ScoreModule({"dim": samples.points.shape[1], **settings["model"]}, **settings["optim"], record=record)
    return module, data, samples


def train(config: DictConfig, folder: Path, callbacks: tuple[pl.Callback, ...] = ()) -> None:
    """Train into `folder`, carrying on from its last checkpoint if it has one of the same run."""
    module, data, samples = build(config)
    last = folder / "checkpoints" / "last.ckpt"
    done = _steps_done(last, module.record["identity"]) if last.exists() else 0
    if done == config.trainer.max_steps:
        return
    _start(config, folder, f"{'resuming at step ' + str(done) if done else 'training'} on {samples.description}")
    ema = EMA(module.network, config.ema.decay, config.ema.warmup)
    checkpoints = JetCheckpoints(
        folder, ema, samples, list(config.eval.steps), config.eval.sigma, config.eval.save_every
    )
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    trainer = pl.Trainer(
        **_trainer_options(module.record["config"]["trainer"]),
        default_root_dir=folder,
        logger=TensorBoardLogger(folder, "", "tensorboard", default_hp_metric=False, purge_step=done or None),
        callbacks=[ema, Progress(), *callbacks, checkpoints],
        plugins=[AtomicCheckpointIO()],
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            trainer.fit(module, datamodule=data, ckpt_path=last if done else None)
    except SIGTERMException:
        # Lightning would exit with 0, and a scheduler would take the run for finished.
        raise SystemExit(_TERMINATED) from None


def read_metrics(folder: Path) -> list[dict[str, float]]:
    with (folder / "metrics.csv").open(newline="") as file:
        return [{name: float(value) for name, value in row.items() if value} for row in csv.DictReader(file)]


def summary(folder: Path) -> str:
    """The figures of each checkpoint, and where everything went."""
    rows = read_metrics(folder)
    names = [name for name in _SUMMARY_COLUMNS if name in rows[0]]
    lines = ["  ".join([f"{'step':>7}", *names])]
    lines += ["  ".join([f"{row['step']:7.0f}", *(f"{row[name]:{len(name)}.3g}" for name in names)]) for row in rows]
    saved = folder / "checkpoints"
    lines += [
        f"last checkpoint  {saved / 'last.ckpt'}",
        f"best checkpoint  {saved / 'best.ckpt'} (step {best_row(rows)['step']:.0f})",
        f"metrics          {folder / 'metrics.csv'}",
        f"curves           tensorboard --logdir {folder}",
    ]
    return "\n".join(lines)


@rank_zero_only
def _start(config: DictConfig, folder: Path, message: str) -> None:
    with replacing(folder / "config.yaml") as scratch:
        OmegaConf.save(config, scratch, resolve=True)
    print(f"{message}\nrun folder {folder}; if it stops, repeat the command with hydra.run.dir set to that", flush=True)


def _steps_done(last: Path, identity: dict[str, Any]) -> int:
    checkpoint = read_checkpoint(last)
    changed = [key for key, value in identity.items() if checkpoint["torchjet"]["identity"].get(key) != value]
    if changed:
        raise ValueError(f"{last} is from a run with another {', '.join(changed)}; choose a new hydra.run.dir")
    return checkpoint["global_step"]


def _trainer_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {"enable_progress_bar": False, "enable_model_summary": False, "max_epochs": -1, **given}
    launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", "1")) > 1
    if options["strategy"] in ("auto", "ddp") and options["devices"] != 1 and not launched:
        # Plain "ddp" starts ranks by running the command again, which under --multirun repeats the whole sweep.
        options["strategy"] = "ddp_spawn"
    return options
