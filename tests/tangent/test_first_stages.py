import pytest
import torch

from torchjet.measures import aligned
from torchjet.synthetic import PLANAR, planar_junction, random_junction
from torchjet.tangent.blind import blind_rays
from torchjet.tangent.calibration import calibrate_center
from torchjet.tangent.fourier import fourier_rays
from torchjet.tangent.multistart import multistart_rays


def assert_rays(found, truth):
    found = aligned(found, truth)
    assert (found.count == truth.weights.shape[-1]).all()
    assert (found.directions - truth.directions).norm(dim=-1).max() < 0.04
    assert (found.weights - truth.weights).abs().max() < 0.02


@pytest.mark.parametrize("dim", [2, 5])
def test_calibration_is_second_order(dim, device):
    truth = random_junction(dim, 3).to(device)
    (coarse, _), (fine, support) = (calibrate_center(truth.score(), truth.center + 0.3 * s, s) for s in (0.04, 0.02))
    assert ((coarse - truth.center).norm() / (fine - truth.center).norm()).item() == pytest.approx(4, abs=0.5)
    assert support.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", PLANAR)
@pytest.mark.parametrize("known", [False, True])
def test_fourier(name, known, device):
    truth = planar_junction(name).to(device)
    assert_rays(fourier_rays(truth.score(), truth.center, 0.02, len(truth.weights) if known else None), truth)


@pytest.mark.parametrize(("dim", "branches"), [(2, 3), (4, 4), (5, 6)])
def test_multistart_and_blind_on_a_batch(dim, branches, device):
    truth = random_junction(dim, branches, batch=(2, 2), family="wavy").to(device)
    rough = truth.center + 0.02 / dim**0.5
    assert_rays(multistart_rays(truth.score(), rough, 0.02, branches), truth)
    assert_rays(blind_rays(truth.score(), rough, 0.02), truth)


def test_fourier_is_planar():
    with pytest.raises(ValueError, match=r"\(\*batch, 2\)"):
        fourier_rays(lambda x, s: x, torch.zeros(3), 0.1)
