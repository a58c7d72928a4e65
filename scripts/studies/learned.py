"""Does training that improves the score improve its jets? A cell is one training job."""

from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_module
from omegaconf import DictConfig

from torchjet import load_score
from torchjet.learn.evaluation import Evaluation
from torchjet.learn.run import build, train

from .table import Rows, Table

MEASURES = ("score/rms", "score/response_rms", "score/inconsistency", "jet/error_two_scale", "jet/error")
BASELINES = ("baseline/kde_error_two_scale", "baseline/kde_error")


def run(s: DictConfig) -> Rows:
    overrides = [f"+exp={s.exp}", f"data.geometry={s.geometry}", f"seed={s.seed}", *s.overrides.get(s.exp, [])]
    with initialize_config_module("torchjet.configs", version_base="1.3"):
        config = compose("train", [*overrides, f"trainer.accelerator={s.device.split(':')[0]}"])
    folder = Path(s.folder) / f"{s.exp}-{config.trainer.max_steps}-{s.geometry}-{s.seed}"
    train(config, folder)
    # Measured afresh from the checkpoints, so that a finished job serves again after the solver changes.
    evaluation, saved = (
        Evaluation(build(config)[2], config.eval.sigma, s.device),
        sorted(folder.glob("checkpoints/step-*.ckpt")),
    )
    baselines = evaluation.baselines()
    return [
        {"step": int(path.stem[5:]), "last": path == saved[-1], **evaluation(load_score(path))[0], **baselines}
        for path in saved
    ]


def report(table: Table, axes: np.ndarray) -> list[str]:
    long = Table(
        [
            {"step": row["step"], "measure": name, "median": row[name]}
            for row in table.rows
            for name in MEASURES + BASELINES
        ]
    )
    for panel, names in zip(axes, (MEASURES[:3], MEASURES[3:] + BASELINES), strict=True):
        Table([row for row in long.rows if row["measure"] in names]).draw(panel, "step", "median", "measure")
    last = table.where(last=True)
    groups = [(f"{exp}, step {step}", t) for exp, part in table.by("exp") for step, t in part.by("step")]
    groups += [(f"{exp}, {name}, last", t) for exp, part in last.by("exp") for name, t in part.by("geometry")]
    lines = [
        f"{label}: " + ", ".join(f"{t.quantile(name):.3g}" for name in MEASURES + BASELINES) for label, t in groups
    ]
    return [f"{len(last.rows)} jobs; medians of {', '.join(MEASURES + BASELINES)}", *lines]
