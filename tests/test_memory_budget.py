import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchjet
from torchjet.synthetic import random_junction
from torchjet.tensors import chunks

BUDGET = 2**21


class Peak(TorchDispatchMode):
    """The most bytes that tensors made inside the block held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.now, self.most = set(), 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = {x.untyped_storage().data_ptr() for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)}
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, torch.Tensor)):
            if (address := storage.data_ptr()) not in given and address not in self.live:
                self.live.add(address)
                self.now += storage.nbytes()
                weakref.finalize(storage, self._freed, address, storage.nbytes())
        self.most = max(self.most, self.now)
        return result

    def _freed(self, address, size):
        self.live.remove(address)
        self.now -= size


@pytest.fixture
def budget():
    before = torchjet.set_memory_budget(BUDGET)
    yield
    torchjet.set_memory_budget(before)


@pytest.mark.parametrize(("dim", "sigma"), [(3, 100.0), (3, 0.001), (24, 100.0)])
def test_the_kde_stays_within_the_budget_however_many_pairs_there_are(dim, sigma, budget, monkeypatch):
    # Small leaves give many pairs for little arithmetic.
    monkeypatch.setattr("torchjet.scores.kde._LEAF_SIZE", 8)
    points = random_junction(dim, 3).sample(1024, 0.01)
    kde = torchjet.KDEScore(points)
    with Peak() as peak:
        bounded = kde(points[:300], sigma)
    assert BUDGET / 16 < peak.most < BUDGET
    torchjet.set_memory_budget(None)
    torch.testing.assert_close(sigma * bounded, sigma * kde(points[:300], sigma), atol=1e-9, rtol=0)


def test_a_setting_beats_the_environment_which_beats_the_default(monkeypatch):
    def rows():
        return next(chunks(10**9, 1, torch.device("cpu"))).stop

    default, rows_by_default = torchjet.memory_budget(), rows()
    monkeypatch.setenv("TORCHJET_MEMORY_BUDGET", f"{2 * default:e}")
    assert rows() == pytest.approx(2 * rows_by_default, rel=1e-5)
    torchjet.set_memory_budget(BUDGET)
    assert torchjet.memory_budget("meta") == BUDGET == torchjet.set_memory_budget(None)
    monkeypatch.setenv("TORCHJET_MEMORY_BUDGET", "lots")
    with pytest.raises(ValueError, match="TORCHJET_MEMORY_BUDGET must be a number of bytes"):
        rows()
    for size in (4, -1, float("nan"), float("inf"), [1]):
        with pytest.raises(ValueError, match="number of bytes"):
            torchjet.set_memory_budget(size)


def test_a_gpu_gets_at_most_half_of_what_is_free_or_cached(monkeypatch):
    answers = {"is_available": True, "mem_get_info": (3 << 30, 0), "memory_reserved": 2 << 30, "memory_allocated": 99}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert torchjet.memory_budget("cuda") == 2 << 30
