"""Small tools for batches of tensors: memory budgets, per-item indexing and seeded draws."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Row = TypeVar("Row", bound=tuple)

# Elements in one working array: about the cache on a CPU, enough to fill the cores elsewhere.
_CPU_BUDGET, _DEVICE_BUDGET = 2**19, 2**26


def chunks(total: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Slices of range(total) whose working arrays fit the device's memory budget."""
    budget = _CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET
    step = max(1, budget // max(1, elements_each))
    return (slice(start, start + step) for start in range(0, max(1, total), step))


def joined(parts: Sequence[Row]) -> Row:
    """Named tuples of tensors, joined along the batch."""
    return parts[0] if len(parts) == 1 else type(parts[0])(*map(torch.cat, zip(*parts, strict=True)))


def items(row: Row, index: slice | Tensor) -> Row:
    """Part of the batch of a named tuple of tensors."""
    return type(row)(*(x[index] for x in row))


def blend(mask: Tensor, a: Row, b: Row) -> Row:
    """`choose` on each tensor of two named tuples."""
    return type(a)(*(choose(mask, x, y) for x, y in zip(a, b, strict=True)))


def unit(x: Tensor) -> Tensor:
    """x / |x| along the last axis; zero stays zero."""
    size = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return x / size.where(size > 0, 1)


def norm(x: Tensor) -> Tensor:
    """|x| along the last axis."""
    return torch.linalg.vector_norm(x, dim=-1)


def take(x: Tensor, index: Tensor) -> Tensor:
    """x[b, index[b]] for every b: from (B, N, ...) and (B, ...) indices."""
    return x[torch.arange(len(x), device=x.device).view(-1, *[1] * (index.ndim - 1)), index]


def choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """torch.where with a mask over the leading axes."""
    return torch.where(mask.view(*mask.shape, *[1] * (a.ndim - mask.ndim)), a, b)


def gaussian(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """Standard normal draws that depend on the seed alone, not on the device or the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """Like `gaussian`, from [0, 1). A larger first axis extends the same draws."""
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)
