"""`solve_jets` and `KDEScore` beside their peers. A ratio is the peer's time over ours."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchjet import Junction, KDEScore, solve_jets
from torchjet.jets.rows import candidate_queries, ray_queries
from torchjet.synthetic import KnownJunction, random_junction
from torchjet.tensors import gaussian

from . import reference
from .timing import Row, fastest

CPU = torch.device("cpu")
# Slow peers are timed on this many of the queries, and scaled.
PEER_QUERIES = 128


def free_solve(truth: KnownJunction) -> Junction:
    """With a score that costs nothing."""
    return solve_jets(lambda x, _: x, truth.center, 0.04, truth.directions, truth.weights)


def repeated(dim: int, branches: int, batch: int, device: torch.device) -> KnownJunction:
    return random_junction(dim, branches, batch=(16,))[torch.arange(batch) % 16].to(device)


def _numpy_solves(truth: KnownJunction, select: bool) -> None:
    z = (candidate_queries if select else ray_queries)(truth.directions)
    for center, v, w, queries in zip(
        *(x.numpy() for x in (truth.center, truth.directions, truth.weights, z)), strict=True
    ):
        reference.solve(lambda x, _: x, center, 0.04, v, w, queries, select)


def solve(device: torch.device) -> Iterator[Row]:
    for dim, branches, batch, looped in [(3, 4, 4096, 100), (20, 16, 32, 2)]:
        ours = fastest(partial(free_solve, repeated(dim, branches, batch, device)), device, 5) / batch
        few = repeated(dim, branches, looped, CPU)
        peers = {"NumPy, D-optimal rows": True, "NumPy, our rows": False}
        ratios = {
            name: fastest(partial(_numpy_solves, few, select), CPU) / looped / ours for name, select in peers.items()
        }
        case = {"case": f"D = {dim}, {branches} branches, batch {batch:,}", "a junction": f"{ours * 1e6:,.0f} us"}
        yield case | {name: f"{ratio:.0f}x" for name, ratio in ratios.items()}


def _cdist_softmax(points: Tensor, x: Tensor, sigma: float) -> Tensor:
    blocks = x.split(max(1, (2**19 if x.is_cpu else 2**27) // len(points)))
    return (
        torch.cat([(torch.cdist(block, points).square() / (-2 * sigma**2)).softmax(-1) @ points for block in blocks])
        - x
    ) / sigma**2


def _keops(points: Tensor, x: Tensor, sigma: float) -> Tensor:
    from pykeops.torch import LazyTensor

    samples = LazyTensor(points[None])
    logits = -LazyTensor(x[:, None]).sqdist(samples) / (2 * sigma**2)
    return (logits.sumsoftmaxweight(samples, dim=1) - x) / sigma**2


def _kde_peers(points: Tensor, x: Tensor, sigma: float) -> dict[str, Callable[[], object]]:
    host, queries = points.cpu().numpy(), x.cpu().numpy()
    peers: dict[str, Callable[[], object]] = {
        "NumPy": partial(reference.dense_kde, host, queries, sigma),
        "cdist + softmax": partial(_cdist_softmax, points, x, sigma),
    }
    if importlib.util.find_spec("pykeops"):
        peers["PyKeOps"] = partial(_keops, points, x, sigma)
    if importlib.util.find_spec("sklearn"):
        from sklearn.neighbors import KernelDensity

        peers["scikit-learn, density only"] = partial(
            KernelDensity(bandwidth=sigma, rtol=1e-8).fit(host).score_samples, queries
        )
    return peers


def kde(device: torch.device) -> Iterator[Row]:
    truth = random_junction(3, 4).to(device)
    for where, count, sigma in [("near the junction", 2**17, 0.055), ("all over", 2**20, 0.01)]:
        points = truth.sample(count, 0.005)
        x = (points[:1024] if where == "all over" else truth.center) + sigma * gaussian((1024, 3), 7, points)
        score, few = KDEScore(points), x[:PEER_QUERIES]
        ours = fastest(partial(score, x, sigma), device, 5)
        error = np.abs(
            score(few, sigma).cpu().numpy() - reference.dense_kde(points.cpu().numpy(), few.cpu().numpy(), sigma)
        ).max()
        row = {"case": f"{count:,} points, 1,024 queries {where}", "a call": f"{ours * 1e3:.0f} ms"}
        row |= {
            "set-up": f"{fastest(partial(KDEScore, points), device, 1) * 1e3:.0f} ms",
            "error": f"{sigma * error:.0e}",
        }
        share = len(few) / len(x)
        yield row | {
            name: f"{fastest(peer, device, 2) / share / ours:.0f}x"
            for name, peer in _kde_peers(points, few, sigma).items()
        }


def throughput(device: torch.device) -> Iterator[Row]:
    """The useful work of a whole call, over what the machine does with nothing but that kind of work."""
    a = gaussian((1024, 1024), 0, torch.empty(0, dtype=torch.float64, device=device))
    flops = 2 * 1024**3 / fastest(lambda: a @ a, device, 5)
    exps = a.numel() / min(fastest(f, device, 20) for f in (a.exp, a.exp2))
    for dim, branches, batch in [(3, 4, 4096), (20, 16, 32)]:
        span = min(dim, branches)
        rows, unknowns = 3 * branches * span, branches * span
        rate = (
            batch
            * (2 * rows * unknowns**2 + unknowns**3 / 3)
            / fastest(partial(free_solve, repeated(dim, branches, batch, device)), device, 5)
        )
        yield {
            "kernel": f"solve, D = {dim}",
            "machine": f"{flops / 1e9:.0f} GFLOP/s matmul",
            "share": f"{rate / flops:.0%}",
        }
    points = a.view(-1, 2)[:16384]
    rate = 1024 * len(points) / fastest(partial(KDEScore(points), points[:1024], 2.0), device, 5)
    yield {"kernel": "KDE, nothing to skip", "machine": f"{exps / 1e9:.1f} G exp/s", "share": f"{rate / exps:.0%}"}


def million_solves(device: torch.device) -> Iterator[Row]:
    some = repeated(3, 4, 16, device)
    center, v, w = (x.expand(62_500, *x.shape) for x in (some.center, some.directions, some.weights))
    seconds = fastest(lambda: solve_jets(lambda x, _: x, center, 0.04, v, w), device, 1)
    yield {"case": "1,000,000 solves, D = 3, 4 branches", "time": f"{seconds:.1f} s"}
