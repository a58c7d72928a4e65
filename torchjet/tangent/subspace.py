"""The few dimensions that a junction occupies in a wide space."""

from dataclasses import replace

import torch
from torch import Tensor

from ..scores.query import Field
from ..tensors import unit
from .rays import Rays, finite_target

_STOPS = (-1.0, 0.5, 1.5, 3.0, 4.5, 6.0, 8.0, 10.0, 12.0)
_NEGLIGIBLE = 1e-8


def subspace_size(branches: int) -> int:
    """Room for five derivatives of each branch, or for two where that would make the fit too large."""
    return min(5 * branches + 1, max(2 * branches + 1, 40))


def principal_axes(offsets: Tensor, most: int) -> Tensor:
    """Orthonormal rows (B, 2 to `most`, D) that span as much of offsets (B, n, D) as they can."""
    _, sizes, axes = torch.linalg.svd(offsets, full_matrices=False)
    return axes[:, : max(2, min(most, int((sizes > _NEGLIGIBLE * sizes[:, :1]).sum(-1).max())))]


def narrow(field: Field, rays: Rays, spare: int = 0) -> tuple[Field, Rays]:
    """The field and rays in the span of the denoised branches, with room for `spare` more, if that is smaller."""
    most = subspace_size(rays.weights.shape[1] + spare)
    if field.dim <= most:
        return field, rays
    stops = torch.tensor(_STOPS, dtype=torch.float64, device=field.unit.device)[:, None]
    y = rays.center[:, None] + (stops * rays.directions[:, :, None]).flatten(1, 2)
    step, status = finite_target(field(y), rays.status)
    origin = (y + step)[:, 0]
    axes = principal_axes(y + step - origin[:, None], most)
    center = ((rays.center - origin)[:, None] @ axes.mT)[:, 0]
    return replace(field.moved(origin), axes=axes), Rays(center, unit(rays.directions @ axes.mT), rays.weights, status)
