"""Small tools for batches of tensors: memory budgets, per-item indexing and seeded draws."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Row = TypeVar("Row", bound=tuple)

# Elements in one working array: about the cache on a CPU, enough to fill the cores elsewhere.
_CPU_BUDGET, _DEVICE_BUDGET = 2**19, 2**26


def _budget(device: torch.device) -> int:
    return _CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET


def chunks(total: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Slices of range(total) whose working arrays fit the device's memory budget."""
    step = max(1, _budget(device) // max(1, elements_each))
    return (slice(start, start + step) for start in range(0, max(1, total), step))


def ragged_chunks(sizes: Tensor, elements_each: int) -> list[slice]:
    """Slices of a list of runs of the given sizes (B,), about a budget long, that cut no run."""
    ends = sizes.cumsum(0)
    last = (ends * elements_each // _budget(sizes.device)).diff() > 0
    cuts = [0, *ends[:-1][last].tolist(), int(sizes.sum())]
    return [slice(*pair) for pair in itertools.pairwise(cuts)]


def size_groups(sizes: Tensor, elements_each: float) -> list[Tensor]:
    """Item numbers in groups that fit the budget when padded to their largest size (B,), smallest items first."""
    ordered, order = sizes.clamp(min=1).sort(stable=True)
    room, groups, start = _budget(sizes.device) / elements_each, [], 0
    while start < len(order):
        padded = ordered[start:] * torch.arange(1, len(order) - start + 1, device=sizes.device)
        count = max(1, int((padded <= room).sum()))
        groups.append(order[start : start + count])
        start += count
    return groups


def joined(parts: Sequence[Row]) -> Row:
    """Named tuples of tensors, joined along the batch."""
    return parts[0] if len(parts) == 1 else type(parts[0])(*map(torch.cat, zip(*parts, strict=True)))


def items(row: Row, index: slice | Tensor) -> Row:
    """Part of the batch of a named tuple of tensors."""
    return type(row)(*(x[index] for x in row))


def placed(row: Row, index: Tensor, part: Row) -> Row:
    """`row` with the items at `index` replaced by `part`."""
    return type(row)(*(x.index_copy(0, index, y) for x, y in zip(row, part, strict=True)))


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


def block_diagonal(blocks: Tensor) -> Tensor:
    """(..., S, R, Q) to (..., S R, S Q)."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)


def gaussian(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """Standard normal draws that depend on the seed alone, not on the device or the global generator."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """Like `gaussian`, from [0, 1). A larger first axis extends the same draws."""
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)
