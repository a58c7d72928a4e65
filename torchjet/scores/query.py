"""The score convention, and the one place where solvers call a score."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, require

# score(x (*batch, M, D), sigma (*batch, 1, 1)): the gradient of the log density smoothed by N(0, sigma^2 I).
# A score that offers only some scales also has snap(sigma), which returns the first one at or above sigma,
# or its largest.
Score = Callable[[Tensor, Tensor], Tensor]


def as_query(x: Any, sigma: Any, dim: int | None) -> tuple[Tensor, Tensor]:
    """Checked arguments of one of our own scores: x (..., D), and sigma as float64 (..., 1)."""
    x = x if isinstance(x, Tensor) and x.is_floating_point() else as_tensor(x, "x")
    if x.ndim == 0 or dim not in (None, x.shape[-1]):
        raise ValueError(f"x must have shape (..., {dim or 'D'}), got {tuple(x.shape)}")
    sigma = as_tensor(sigma, "sigma").to(x.device, torch.float64)
    require(sigma > 0, "sigma must be positive, got a value <= 0")
    try:
        return x, sigma.expand(*x.shape[:-1], 1)
    except RuntimeError:
        shapes = f"got {tuple(sigma.shape)} for x of shape {tuple(x.shape)}"
        raise ValueError(f"sigma must be a number or have shape (*batch, 1, 1), {shapes}") from None


@dataclass(frozen=True)
class Field:
    """A score as the solvers see it: a flat batch, in float64, in a frame of their choosing.

    A position y of the frame is the point origin + unit * (y @ axes).
    """

    score: Score
    like: Tensor  # (*batch, D): the shape and dtype that the score expects
    origin: Tensor  # (B, D)
    unit: Tensor  # (B,)
    axes: Tensor | None = None  # (B, K, D) orthonormal rows, or None for all of space
    autograd: bool = True  # the caller's grad mode, which a score that differentiates an energy needs

    @classmethod
    def around(cls, score: Score, center: Tensor, sigma: Tensor) -> "Field":
        """The frame whose origin is `center` and whose unit is sigma, snapped to what the score offers."""
        if not callable(score):
            raise ValueError(f"score must be a callable score(x, sigma), got {type(score).__name__}")
        field = cls(score, center, center.reshape(-1, center.shape[-1]).double(), sigma.reshape(-1).double())
        # A sigma above the score's range is left for the score to refuse.
        return replace(field, unit=field.unit * field.offered(1.0).clamp(min=1), autograd=torch.is_grad_enabled())

    @property
    def dim(self) -> int:
        return self.origin.shape[1] if self.axes is None else self.axes.shape[1]

    def offered(self, scale: float) -> Tensor:
        """The scale (B,) nearest above `scale` that the score offers, in the frame's unit."""
        snap = getattr(self.score, "snap", None)
        return torch.full_like(self.unit, scale) if snap is None else snap(self.unit * scale) / self.unit

    def moved(self, y: Tensor) -> "Field":
        """The same frame with its origin at y (B, K)."""
        return replace(self, origin=self.point(y))

    def vectors(self, y: Tensor) -> Tensor:
        """Vectors (B, M, K) of the frame, along the data's own axes."""
        return y if self.axes is None else y @ self.axes

    def point(self, y: Tensor) -> Tensor:
        """The position y (B, K) in the data's own coordinates."""
        return self.origin + self.unit[:, None] * self.vectors(y[:, None])[:, 0]

    def __call__(self, y: Tensor, scale: Tensor | None = None) -> Tensor:
        """The normalised score sigma * score at y (B, M, K), where sigma = scale (B,) * unit."""
        batch = self.like.shape[:-1]
        sigma = (self.unit if scale is None else self.unit * scale)[:, None, None]
        x = torch.addcmul(self.origin[:, None], self.unit[:, None, None], self.vectors(y))
        x = x.to(self.like.dtype).reshape(*batch, *x.shape[1:])
        with torch.set_grad_enabled(self.autograd):
            value = self.score(x, sigma.to(x.dtype).reshape(*batch, 1, 1))
        if not isinstance(value, Tensor) or value.shape != x.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"score must return a tensor of its input's shape {tuple(x.shape)}, got {got}")
        value = sigma * value.to(x.device).reshape(len(sigma), *x.shape[-2:])
        return value if self.axes is None else value @ self.axes.mT
