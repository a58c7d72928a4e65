"""Timing that is right on a GPU too, and a section as a Markdown table."""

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


def run_section(section: Callable[[torch.device], Iterator[Row]], device: torch.device) -> str:
    rows = list(section(device))
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "-") for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
