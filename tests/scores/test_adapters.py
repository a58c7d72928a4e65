import diffusers
import pytest
import torch
from torch.testing import assert_close

from torchjet import from_model, recover, solve_jets
from torchjet.measures import errors
from torchjet.synthetic import random_junction

TRUTH = random_junction(4, 3)
SCORE = TRUTH.score()
X = TRUTH.sample(9, 0.1)


def disguise(output, signal_and_noise):
    """The ideal model of z = a * data + b * noise, where (a, b) = signal_and_noise(time)."""

    def model(z, time):
        a, b = (c.double().view(-1, 1) for c in signal_and_noise(time))
        flat = z.double().flatten(1)
        data = flat / a + (b / a) ** 2 * SCORE(flat / a, b / a)
        noise = (flat - a * data) / b
        outputs = {"score": -noise / b, "noise": noise, "denoiser": data, "v": a * noise - b * data}
        return (outputs | {"flow": noise - data, "flow_reversed": data - noise})[output].view_as(z).to(z)

    return model


CONTINUOUS = {
    "ve": lambda s: (0 * s + 1, s),
    "vp": lambda s: (s.atan().cos(), s.atan().sin()),
    "flow": lambda u: (1 - u, u),
    "flow_reversed": lambda t: (t, 1 - t),
}
PAIRS = [(output, schedule) for output in ("score", "noise", "denoiser") for schedule in CONTINUOUS]


@pytest.mark.parametrize(("output", "schedule"), [*PAIRS, ("v", "vp"), ("flow", "flow"), ("flow_reversed",) * 2])
def test_continuous_conventions(output, schedule):
    score = from_model(disguise(output, CONTINUOUS[schedule]), output, schedule=schedule, shape=(1, 2, 2), chunk=4)
    assert_close(score(X, 0.1), SCORE(X, 0.1))


@pytest.mark.parametrize("kind", ["DDPMScheduler", "DDIMScheduler", "EulerDiscreteScheduler"])
@pytest.mark.parametrize(
    ("prediction", "output"), [("epsilon", "noise"), ("v_prediction", "v"), ("sample", "denoiser")]
)
def test_discrete_diffusers_schedulers(kind, prediction, output):
    scheduler = getattr(diffusers, kind)(prediction_type=prediction)
    alphas = scheduler.alphas_cumprod.double()
    score = from_model(disguise(output, lambda t: (alphas[t].sqrt(), (1 - alphas[t]).sqrt())), schedule=scheduler)
    sigma = score.snap(torch.tensor(0.05, dtype=torch.float64))
    assert 0.05 <= sigma < 0.055
    assert_close(score(X, sigma), SCORE(X, sigma))
    with pytest.raises(ValueError, match="level of the schedule"):
        score(X, 0.05)
    fit = solve_jets(score, TRUTH.center, 0.05, TRUTH.directions, TRUTH.weights)
    ratio = (score.snap(2 * sigma) / sigma).item()
    assert_close(
        fit.slopes, solve_jets(SCORE, TRUTH.center, sigma, TRUTH.directions, TRUTH.weights, ratio=ratio).slopes
    )


def test_flow_and_edm_schedulers():
    flow = disguise("flow", lambda t: (1 - t / 1000, t / 1000))
    assert_close(from_model(flow, schedule=diffusers.FlowMatchEulerDiscreteScheduler())(X, 0.1), SCORE(X, 0.1))

    def raw(z, time):
        sigma = (4 * time).exp()[:, None]
        x, total = z * (sigma**2 + 0.25).sqrt(), sigma**2 + 0.25
        return (x + sigma**2 * SCORE(x, sigma) - 0.25 / total * x) * total.sqrt() / (0.5 * sigma)

    assert_close(from_model(raw, schedule=diffusers.EDMEulerScheduler())(X, 0.1), SCORE(X, 0.1))


def test_a_real_unet_denoises_as_its_scheduler_says():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    unet = diffusers.UNet2DModel(4, 1, 1, norm_num_groups=4, layers_per_block=1, **blocks).requires_grad_(False)
    scheduler, z = diffusers.DDPMScheduler(clip_sample=False), torch.randn(2, 1, 4, 4)
    a = scheduler.alphas_cumprod[100].double().sqrt()
    x, sigma = z.flatten(1) / a, (1 - a * a).sqrt() / a
    want = scheduler.step(unet(z, 100).sample, 100, z).pred_original_sample.flatten(1)
    assert_close(
        x + sigma**2 * from_model(unet, schedule=scheduler, shape=(1, 4, 4))(x, sigma), want, atol=1e-5, rtol=0
    )


def test_the_graph_is_kept_only_on_request():
    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    assert not from_model(lambda x, t: gain * x, "score")(X, 0.1).requires_grad
    from_model(lambda x, t: gain * x, "score", differentiable=True)(X, 0.1).sum().backward()
    assert_close(gain.grad, X.sum())


def test_recovery_through_half_precision_and_listed_levels():
    levels = torch.logspace(0, -2, 30, dtype=torch.float64)
    model = disguise("noise", lambda i: (0 * levels[i] + 1, levels[i]))
    fit = recover(from_model(model, "noise", sigmas=levels, dtype=torch.float16), TRUTH.center, 0.08)
    assert errors(fit, TRUTH).jet < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "output must be one of"),
        ({"output": "v", "schedule": "ve"}, "needs a 'vp' schedule"),
        ({"output": "noise", "schedule": [3.0, 2.0]}, r"\[0, 1\]"),
        ({"output": "noise", "shape": (3,)}, "x must have shape"),
        ({"output": "noise"}, "input's shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        from_model(lambda z, t: z[:, :1], **options)(X, 0.1)
