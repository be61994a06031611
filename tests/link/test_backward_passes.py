"""The hand-written backward passes, against finite differences and against autograd."""

import pytest
import torch

import cfgpu
from cfgpu.backends import gradients
from cfgpu.backends.dispatch import use_backend
from tests.by_hand import small_drops

SYSTEM = cfgpu.System(pilots=2, antennas=2)
DROPS = small_drops(2, 6, 5)
LABELS = torch.tensor([[0, 1, 0, 0, 1], [1, 1, 0, 0, 1]])
CLOSED_FORMS = [{}, {"power": "max_min"}, {"power": "fractional"}, {"receiver": "mr_lsfd"}]
# With one or two APs for each user, the partial receivers leave some users out.
MMSE = [
    {"receiver": "mmse"},
    {"receiver": "mmse_partial", "serving": 2},
    {"receiver": "mmse_partial", "serving": 1, "fading": "local_scattering"},
    {"receiver": "rzf_partial", "serving": 2, "fading": "rician"},
    {"receiver": "mmse_partial", "serving": 2, "fading": "rician", "known_phase": False},
    {"receiver": "mmse", "fading": "rician", "averaging": "deterministic"},
    {"receiver": "local_mmse_partial", "serving": 2, "averaging": "deterministic"},
]


def fractions(*shape):
    generator = torch.Generator().manual_seed(len(shape))
    return 0.1 + 0.8 * torch.rand(shape, dtype=torch.float64, generator=generator)


def leaves():
    values = DROPS.gain.log(), fractions(2, 5), fractions(2, 5).flip(1), fractions(2, 6, 5)
    return [value.requires_grad_() for value in values]


def results(link, log_gain, power, pilot_power, serving, pilots=LABELS):
    given = {"power": power, "pilot_power": pilot_power, "serving": serving} | link
    return cfgpu.evaluate(cfgpu.Drops(log_gain.exp()), pilots, SYSTEM, **given)


@pytest.fixture
def without_autograd(monkeypatch):
    """So that a backward pass which quietly left its work to torch would fail."""
    monkeypatch.setattr(gradients, "_rebuilt", None)


@pytest.mark.parametrize("pilots", [LABELS, "oracle"], ids=["labels", "oracle"])
@pytest.mark.parametrize("link", CLOSED_FORMS, ids=str)
@pytest.mark.slow
def test_the_closed_forms_pass_gradcheck_in_every_input(link, pilots, without_autograd):
    def outputs(*values):
        result = results(link, *values, pilots)
        return torch.cat([result.sinr, result.power])

    assert "_Joined" in str(torch.autograd.graph.get_gradient_edge(results(link, *leaves()).nmse))
    assert torch.autograd.gradcheck(outputs, leaves(), atol=1e-6)


@pytest.mark.parametrize("link", MMSE, ids=str)
@pytest.mark.slow
def test_the_mmse_receivers_pass_gradcheck_in_the_powers(link, backend, request):
    def sinr(power):
        return cfgpu.evaluate(DROPS, LABELS, SYSTEM, power=power, realisations=11, **link).sinr

    request.getfixturevalue("without_autograd")
    assert torch.autograd.gradcheck(sinr, leaves()[1], atol=1e-6, fast_mode=backend == "torch")


@pytest.mark.parametrize("link", [{}, {"receiver": "mmse_partial", "serving": 2}], ids=str)
@pytest.mark.slow
def test_autograd_gives_what_a_backward_pass_cannot(link):
    def loss(power):
        # One input made from another, and the same tensor in two roles, each count once.
        drops = cfgpu.Drops(DROPS.gain * power[:, None]) if not link else DROPS
        roles = {"power": power} | ({} if link else {"pilot_power": power})
        result = cfgpu.evaluate(drops, LABELS, SYSTEM, realisations=4, **roles, **link)
        return result.sinr.log1p().sum(1) + result.nmse.sum(1)

    def derivatives():
        functional, power = torch.autograd.functional, fractions(2, 5)
        second = functional.hessian(lambda power: loss(power).sum(), power)
        return (
            functional.jacobian(loss, power),
            functional.jacobian(loss, power, vectorize=True),
            second,
        )

    actual = derivatives()
    with use_backend("torch"):
        torch.testing.assert_close(actual, derivatives())
    assert torch.autograd.gradgradcheck(loss, leaves()[1], fast_mode=True)


@pytest.mark.slow
def test_a_silent_user_has_a_slope_under_mmse():
    power = fractions(2, 5).index_fill(1, torch.tensor(3), 0).requires_grad_()

    def sinr(power):
        return cfgpu.evaluate(DROPS, LABELS, SYSTEM, receiver="mmse", power=power).sinr[:, 3].sum()

    step = 1e-8 * (power == 0)
    (slope,) = torch.autograd.grad(sinr(power), power)
    torch.testing.assert_close((slope * step).sum(), sinr(power.detach() + step), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "link",
    [{}, {"receiver": "mr_lsfd"}, *({"receiver": r} for r in ("mmse_partial", "rzf_partial"))],
    ids=str,
)
@pytest.mark.slow
def test_float32_slopes_follow_float64_in_the_books_network(link):
    slopes, system = [], cfgpu.System(antennas=4, noise_figure_db=7)
    link = link | {"serving": "dcc", "realisations": 16}
    for dtype in (torch.float32, torch.float64):
        drops = cfgpu.sample_drops(2, propagation="umi").to(dtype)
        log_power = torch.linspace(-6, 0, 80, dtype=dtype).view(2, 40).requires_grad_()
        sinr = cfgpu.evaluate(
            drops, torch.arange(40) % 10, system, power=log_power.exp(), **link
        ).sinr
        slopes.append(torch.autograd.grad(sinr.log1p().sum(), log_power)[0].double())
    torch.testing.assert_close(*slopes, rtol=0, atol=2e-3)


def test_inputs_from_inference_mode_serve_a_gradient_and_overwritten_ones_are_noticed():
    with torch.inference_mode():
        drops, labels = cfgpu.Drops(DROPS.gain.clone()), LABELS.clone()
    power = fractions(2, 5).requires_grad_()
    cfgpu.evaluate(drops, labels, SYSTEM, power=power).sinr.sum().backward()
    assert power.grad.abs().min() > 0
    drops = cfgpu.Drops(DROPS.gain.clone())
    total = cfgpu.evaluate(drops, LABELS, SYSTEM, power=power).sinr.sum()
    drops.gain.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()
