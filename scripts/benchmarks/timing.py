"""Timing and peak memory that are right on a GPU too."""

import resource
import sys
import time
from collections.abc import Callable, Iterator

import torch

Row = dict[str, str]


def fastest(call: Callable[[], object], device: torch.device, repeats: int = 3) -> float:
    """Seconds, with all queued work finished on both sides."""
    times = []
    for _ in range(repeats):
        wait(device)
        start = time.perf_counter()
        call()
        wait(device)
        times.append(time.perf_counter() - start)
    return min(times)


def wait(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def peak_gigabytes(device: torch.device) -> float:
    """Of the device's allocator, or of the whole process so far, Python and torch included."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_section(section: Callable[[torch.device], Iterator[Row]], device: torch.device) -> str:
    rows = [row | {"peak GB so far": f"{peak_gigabytes(device):.2f}"} for row in section(device)]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "-") for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
