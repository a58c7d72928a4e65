"""How a model expects to be called at the noise level sigma, for x = data + sigma * noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_tensor, require


class Schedule(NamedTuple):
    scaling: str  # the model's input is x ("ve"), x / sqrt(1 + sigma^2) ("vp") or x / (1 + sigma) ("flow")
    time: Callable[[Tensor], Tensor] | None = None  # its second argument, from sigma
    sigmas: Tensor | None = None  # the only levels there are; without `time`, it is given their index
    output: str | None = None  # what the schedule says that the model returns

    def gain(self, sigma: Tensor) -> Tensor:
        if self.scaling == "ve":
            return torch.ones_like(sigma)
        return (1 + sigma.square()).rsqrt() if self.scaling == "vp" else 1 / (1 + sigma)


NAMED = {
    "ve": Schedule("ve", lambda sigma: sigma),
    "vp": Schedule("vp", lambda sigma: sigma),
    "flow": Schedule("flow", lambda sigma: sigma / (1 + sigma), output="flow"),
    "flow_reversed": Schedule("flow", lambda sigma: 1 / (1 + sigma), output="flow_reversed"),
}
_PREDICTIONS = {"epsilon": "noise", "v_prediction": "v", "sample": "denoiser"}


def from_alphas(alphas_cumprod: Any) -> Schedule:
    alphas = as_tensor(alphas_cumprod, "alphas_cumprod").double()
    if alphas.ndim != 1 or len(alphas) < 2:
        raise ValueError(f"alphas_cumprod must have shape (steps,) with steps >= 2, got {tuple(alphas.shape)}")
    require((alphas >= 0) & (alphas <= 1), "alphas_cumprod must lie in [0, 1]; pass noise levels as sigmas=")
    return Schedule("vp", sigmas=((1 - alphas) / alphas).sqrt())


def from_scheduler(scheduler: Any) -> Schedule:
    """The training convention of a diffusers scheduler; its sampler settings play no part."""
    config, name = scheduler.config, type(scheduler).__name__
    prediction = config.get("prediction_type")
    if name.startswith("FlowMatch") or prediction == "flow_prediction":
        steps = config["num_train_timesteps"]
        return Schedule("flow", lambda sigma: steps * sigma / (1 + sigma), output="flow")
    if name == "ScoreSdeVeScheduler":
        return NAMED["ve"]._replace(output="score")
    if hasattr(scheduler, "alphas_cumprod") and config.get("timestep_type", "discrete") == "discrete":
        return from_alphas(scheduler.alphas_cumprod)._replace(output=_PREDICTIONS.get(prediction))
    raise ValueError(f"cannot read the convention of {name}; give schedule, output and time yourself")
