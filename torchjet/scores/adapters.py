"""Somebody's diffusion or flow model as a score."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count, as_tensor, require
from .query import as_query
from .schedules import NAMED, Schedule, from_alphas, from_scheduler

# The score of x = data + sigma * noise, from the output o of a model that was given a * x.
_SCORES: dict[str, Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]] = {
    "score": lambda o, x, sigma, a: a * o,
    "noise": lambda o, x, sigma, a: -o / sigma,
    "denoiser": lambda o, x, sigma, a: (o - x) / sigma.square(),
    "v": lambda o, x, sigma, a: -a * (a * x + o / sigma),
    "flow": lambda o, x, sigma, a: -a * (x + o) / sigma,
    "flow_reversed": lambda o, x, sigma, a: -a * (x - o) / sigma,
}
_NEEDS_SCALING = {"v": "vp", "flow": "flow", "flow_reversed": "flow"}
# A sigma this near a level of the schedule is that level, give or take float32 rounding.
_SAME_LEVEL = 1e-5
_VALUES_PER_CALL = 2**17


@dataclass(frozen=True)
class ModelScore:
    """What `from_model` returns."""

    model: Callable[..., Any]
    schedule: Schedule
    output: str
    shape: tuple[int, ...] | None
    dtype: torch.dtype | None
    chunk: int | None
    differentiable: bool

    def snap(self, sigma: Tensor) -> Tensor:
        """The first level at or above sigma that the schedule offers, or its largest."""
        return sigma if self.schedule.sigmas is None else self._levels(sigma)[0].to(sigma)

    def __call__(self, x: Any, sigma: Any) -> Tensor:
        x, sigma = as_query(x, sigma, None if self.shape is None else math.prod(self.shape))
        flat, sigma, time = x.reshape(-1, x.shape[-1]).double(), sigma.reshape(-1), None
        if self.schedule.sigmas is not None:
            level, time = self._levels(sigma)
            off = (level / sigma - 1).abs() > _SAME_LEVEL
            if bool(off.any()):
                nearby = f"such as {level[off][0]:.8g}, got {sigma[off][0]:.8g}"
                raise ValueError(f"sigma must be a level of the schedule, {nearby}; see .snap()")
            sigma = level
        if self.schedule.time is not None:
            time = self.schedule.time(sigma)
        assert time is not None
        gain = self.schedule.gain(sigma)[:, None]
        rows = self.chunk or max(1, _VALUES_PER_CALL // x.shape[-1])
        output = torch.cat(
            [self._run(*part, x.dtype) for part in zip((gain * flat).split(rows), time.split(rows), strict=True)]
        )
        return _SCORES[self.output](output, flat, sigma[:, None], gain).reshape(x.shape).to(x)

    def _levels(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        assert self.schedule.sigmas is not None
        levels, steps = self.schedule.sigmas.to(sigma.device).nan_to_num(posinf=0).sort()
        place = torch.searchsorted(levels, sigma.double().contiguous() * (1 - _SAME_LEVEL)).clamp(max=len(levels) - 1)
        return levels[place], steps[place]

    def _run(self, z: Tensor, time: Tensor, query_dtype: torch.dtype) -> Tensor:
        weights = self.model.parameters() if isinstance(self.model, torch.nn.Module) else []
        first = next((weight for weight in weights if weight.is_floating_point()), None)
        dtype = self.dtype or (query_dtype if first is None else first.dtype)
        given = z.reshape(len(z), *(self.shape or z.shape[1:])).to(z.device if first is None else first.device, dtype)
        # Half precision would round the time by more than a step.
        time = time.to(torch.promote_types(dtype, torch.float32)) if time.is_floating_point() else time
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            result = self.model(given, time.to(given.device))
        result = result if isinstance(result, Tensor) else getattr(result, "sample", result)
        result = result[0] if isinstance(result, tuple | list) else result
        if isinstance(result, Tensor) and result.ndim > 2 and result.shape[1] == 2 * given.shape[1]:
            # A model that learns its variance appends it along the channels.
            result = result[:, : given.shape[1]]
        if not isinstance(result, Tensor) or result.shape != given.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"model must return a tensor of its input's shape {tuple(given.shape)}, got {got}")
        return result.reshape(z.shape).to(z)


def from_model(
    model: Callable[..., Any],
    output: str | None = None,
    *,
    schedule: Any = None,
    sigmas: Any = None,
    time: Callable[[Tensor], Tensor] | None = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    chunk: int | None = None,
    differentiable: bool = False,
) -> ModelScore:
    """A score from `model(input, time)`, where input is (M, *shape) and time is (M,).

    output: "score", "noise", "v", "denoiser", "flow" (noise - data) or "flow_reversed" (data - noise).
    schedule: "ve", "vp", "flow", "flow_reversed", a tensor of alphas_cumprod, or a diffusers scheduler, which also
        knows the output. By default, the one that the output implies, else "ve".
    sigmas: the only noise levels that the model knows; it is then called with their index.
    time: maps sigma to the model's second argument, in place of the schedule's own.
    dtype, chunk: the model's input type (by default that of its weights), and the most rows in one call.
    differentiable: keep the model's graph, at the cost of its memory, so that a jet error can train it.
    """
    if not callable(model):
        raise ValueError(f"model must be callable as model(input, time), got {type(model).__name__}")
    if hasattr(schedule, "precondition_outputs"):
        model, schedule, output = _Preconditioned(model, schedule), "ve", "denoiser"
    plan = _schedule(schedule, output)
    output = output or plan.output
    if output not in _SCORES:
        raise ValueError(f"output must be one of {', '.join(_SCORES)}, got {output!r}")
    if _NEEDS_SCALING.get(output, plan.scaling) != plan.scaling:
        raise ValueError(f"output {output!r} needs a {_NEEDS_SCALING[output]!r} schedule, got a {plan.scaling!r} one")
    if sigmas is not None:
        levels = as_tensor(sigmas, "sigmas").double().flatten()
        require(levels >= 0, "sigmas must be >= 0, got a negative one")
        plan = plan._replace(sigmas=levels, time=None)
    plan = plan if time is None else plan._replace(time=time)
    sizes = None if shape is None else tuple(as_count(size, "each size in shape") for size in shape)
    return ModelScore(
        model, plan, output, sizes, dtype, None if chunk is None else as_count(chunk, "chunk"), differentiable
    )


def _schedule(schedule: Any, output: str | None) -> Schedule:
    if schedule is None:
        schedule = "vp" if output == "v" else output if output in ("flow", "flow_reversed") else "ve"
    if isinstance(schedule, str):
        if schedule not in NAMED:
            raise ValueError(
                f"schedule must be one of {', '.join(NAMED)}, alphas_cumprod or a scheduler, got {schedule!r}"
            )
        return NAMED[schedule]
    return from_scheduler(schedule) if hasattr(schedule, "config") else from_alphas(schedule)


class _Preconditioned(torch.nn.Module):
    """The denoiser that a diffusers EDM scheduler builds around a raw network."""

    def __init__(self, network: Callable[..., Any], scheduler: Any) -> None:
        super().__init__()
        self.network, self.scheduler = network, scheduler

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        spread = sigma.view(-1, *[1] * (x.ndim - 1))
        raw = self.network(
            self.scheduler.precondition_inputs(x, spread).to(x), self.scheduler.precondition_noise(sigma)
        )
        return self.scheduler.precondition_outputs(x, getattr(raw, "sample", raw), spread)
