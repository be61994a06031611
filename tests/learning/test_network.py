import pickle

import pytest
import safetensors.torch
import torch

import cfgpu
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import pair_loss
from cfgpu.core import checkpoint
from cfgpu.learning.network import checkpoint_of, checkpoint_path
from tests.by_hand import small_drops
from tests.shared_data import ROOT

SYSTEM = cfgpu.System(pilots=3)
POWERS = ["max_min", "full"]


@pytest.mark.parametrize("power", POWERS)
def test_scores_are_symmetric_follow_the_users_and_ignore_the_order_of_aps(power):
    network, drops = cfgpu.RepulsionNetwork.load(power=power).double(), small_drops()
    users, aps = torch.tensor([3, 0, 6, 1, 5, 2, 4]), torch.arange(12).flip(0)
    placed = drops.ap_positions[:, aps], drops.user_positions[:, users]
    reordered = cfgpu.Drops(drops.gain[:, aps][:, :, users], *placed, wrap_m=400)
    scores = network(drops, SYSTEM)
    assert torch.equal(scores, scores.mT)
    torch.testing.assert_close(network(reordered, SYSTEM), scores[:, users][:, :, users])


@pytest.mark.parametrize("power", POWERS)
def test_before_training_it_is_the_pair_loss_up_to_a_factor(power):
    drops = small_drops()
    scores, expected = (
        cfgpu.RepulsionNetwork(power=power)(drops, SYSTEM),
        pair_loss(Problem.of(drops, SYSTEM, power=power)),
    )
    scale = scores.norm(dim=(1, 2), keepdim=True) / expected.norm(dim=(1, 2), keepdim=True)
    torch.testing.assert_close(scores, scale * expected)


def advantages(checkpoints, power, aps, users, pilots, propagation):
    """Each one's gain over the untrained control with the same search, in standard errors."""
    drops = cfgpu.sample_drops(20000 // users, aps=aps, users=users, propagation=propagation)
    system = cfgpu.System(pilots=pilots)

    def rates(checkpoint):
        labels = cfgpu.assign("learned", drops, system, power=power, checkpoint=checkpoint)
        return cfgpu.evaluate(drops, labels, system, power=power).throughput.mean(1)

    gains = torch.stack([*map(rates, checkpoints)]) - rates("untrained")
    return gains.mean(1) / gains.std(1) * len(drops) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize(
    "sizes, propagation",
    [
        *((sizes, "three_slope") for sizes in [(100, 40, 10), (50, 12, 3)]),
        *((sizes, "umi") for sizes in [(100, 40, 10), (50, 12, 3), (200, 60, 10)]),
    ],
)
def test_the_shipped_weights_beat_the_untrained_control_and_random_ones_do_not(
    sizes, propagation, power
):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        random = cfgpu.RepulsionNetwork(power=power)
        random.head.reset_parameters()
    shipped, by_chance = advantages([None, random], power, *sizes, propagation)
    assert shipped > 2 > by_chance


@pytest.mark.parametrize("power", POWERS)
def test_without_positions_the_shipped_scores_still_beat_the_pair_loss(power):
    drops, system = cfgpu.Drops(cfgpu.sample_drops(150, propagation="umi").gain), cfgpu.System()
    ours, hand_made = (
        cfgpu.assign("repulsive", drops, system, power=power, repulsion=repulsion)
        for repulsion in (cfgpu.RepulsionNetwork.load(power=power), "pair_loss")
    )
    rates = [cfgpu.evaluate(drops, x, system, power=power).throughput for x in (ours, hand_made)]
    assert rates[0].mean() > rates[1].mean()


class Lopsided(torch.nn.Module):
    """Its scores are not symmetric, and their diagonal is large."""

    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Linear(2, 2)

    def forward(self, drops, system):
        places = drops.user_positions / 400
        return self.mix(places) @ places.mT + 1e6 * torch.eye(drops.users)


def test_a_users_network_is_searched_on_its_symmetric_part_with_the_weights_given(tmp_path):
    drops, mine = small_drops(30, users=9), Lopsided()
    with torch.no_grad():
        mine.mix.weight.copy_(torch.tensor([[-1.0, 3], [-3, -1]]))
        scores = mine(drops.to(torch.float32), SYSTEM)
    safetensors.torch.save_file(mine.state_dict(), path := tmp_path / "mine.safetensors")
    candidates = torch.stack(
        [
            cfgpu.assign("repulsive", drops, SYSTEM, repulsion=repulsion)
            for repulsion in ("pair_loss", (scores + scores.mT) / 2)
        ]
    )
    rates = torch.stack([cfgpu.evaluate(drops, own, SYSTEM).sinr[:, 0] for own in candidates])
    assert (rates[1] > 1.001 * rates[0]).any()
    for how in ({"network": mine}, {"checkpoint": mine}, {"network": Lopsided, "checkpoint": path}):
        labels = cfgpu.assign("learned", drops, SYSTEM, restarts=1, **how)
        torch.testing.assert_close(cfgpu.evaluate(drops, labels, SYSTEM).sinr[:, 0], rates.amax(0))
    with pytest.raises(cfgpu.InputError, match="do not fit"):
        cfgpu.assign("learned", drops, SYSTEM, network=cfgpu.RepulsionNetwork, checkpoint=path)


def test_empty_seats_close_the_gap_to_the_oracle_and_respect_pins():
    drops, system = cfgpu.sample_drops(200), cfgpu.System()
    paper = cfgpu.assign("repulsive", drops, system)
    free = cfgpu.assign("learned", drops, system, balanced=False)
    low, ours, high = (
        cfgpu.evaluate(drops, pilots, system).throughput.mean()
        for pilots in (paper, free, "oracle")
    )
    assert ours - low > 0.9 * (high - low)
    live = {"start": paper, "pinned": torch.arange(40) < 30}
    assert cfgpu.assign("learned", drops, system, balanced=False, **live)[:, :30].equal(
        paper[:, :30]
    )


def test_a_checkpoint_gives_the_labels_of_the_network_that_was_saved(tmp_path):
    network, drops = cfgpu.RepulsionNetwork(width=5), small_drops(20, users=14)
    torch.nn.init.constant_(network.head.weight, 0.5)
    checkpoint.save(path := tmp_path / "mine.safetensors", checkpoint_of(network, {}))
    labels = cfgpu.assign("learned", drops, SYSTEM, checkpoint=path)
    assert torch.equal(labels, cfgpu.assign("learned", drops, SYSTEM, checkpoint=network))
    assert not torch.equal(labels, cfgpu.assign("learned", drops, SYSTEM))


def test_a_checkpoint_of_format_1_still_gives_its_scores():
    folder = ROOT / "tests/formats/1"
    scores = cfgpu.RepulsionNetwork.load(folder / "network.safetensors")(small_drops(2), SYSTEM)
    expected = safetensors.torch.load_file(folder / "network_scores.safetensors")["scores"]
    torch.testing.assert_close(scores, expected, rtol=1e-4, atol=1e-6)


def test_truncated_foreign_and_damaged_checkpoints_are_rejected(tmp_path):
    good = checkpoint_path(None, "full").read_bytes()
    broken = cfgpu.RepulsionNetwork()
    torch.nn.init.constant_(broken.head.bias, torch.nan)
    checkpoint.save(tmp_path / "nan", checkpoint_of(broken, {}))
    cases = [
        (good[: len(good) // 2], "truncated"),
        (b"", "truncated"),
        (pickle.dumps({"weights": 1}), "not safetensors"),
        (safetensors.torch.save({"w": torch.ones(1)}), "not a cfgpu"),
        (good.replace(b'"format_version":"1"', b'"format_version":"9"'), "upgrade"),
        (good.replace(b"head.bias", b"tail.bias"), "damaged"),
        ((tmp_path / "nan").read_bytes(), "damaged"),
    ]
    for content, message in cases:
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(cfgpu.InputError, match=message):
            cfgpu.assign("learned", small_drops(), SYSTEM, checkpoint=tmp_path / "bad")
