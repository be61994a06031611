import math

import pytest
import torch

import cfgpu

SYSTEM = cfgpu.System(pilots=4)
STILL = {"ageing": False, "power": "full"}


def tracks_of(count=6, **keys):
    sizes = {"aps": 20, "users": 12, "side_m": 400, "speed_mps": 30, "time_steps": 6}
    return cfgpu.sample_tracks(count, **sizes | keys)


def by_x(drops, system, *, seed):
    return drops.user_positions[..., 0].argsort().argsort() % system.pilots


def by_x_from(drops, system, *, seed, start=None):
    return by_x(drops, system, seed=seed)


def test_following_equals_the_loop_that_a_user_would_write():
    tracks, link = tracks_of(), {"receiver": "mr_lsfd", "power": "fractional"}
    history = cfgpu.follow(by_x, tracks, SYSTEM, replan_every=2, serving="dcc", **link)
    masks = []
    for time, drops in enumerate(tracks):
        if time % 2 == 0:
            labels = by_x(drops, SYSTEM, seed=0)
            mask = cfgpu.serving_mask("dcc", drops, labels, SYSTEM)
        masks.append(mask)
        result = cfgpu.evaluate(drops, labels, SYSTEM, serving=mask, **link)
        assert history.labels[time].equal(labels)
        torch.testing.assert_close(history.throughput[time], result.throughput)
    assert history.handovers[1:].equal(torch.stack(masks).diff(dim=0).sum((2, 3)))
    assert history.pilot_changes[1:].equal((history.labels.diff(dim=0) != 0).sum(2))
    assert history.pilot_changes[2].sum() > 0 == history.pilot_changes[0].sum()


@pytest.mark.parametrize("method", ["rate_search", "repulsive", "scalable", "greedy", by_x_from])
def test_no_step_changes_more_pilots_than_allowed(method):
    history = cfgpu.follow(method, tracks_of(), SYSTEM, max_changes=2, **STILL)
    assert 0 < (history.labels.diff(dim=0) != 0).sum(2).max() <= 2


def test_a_few_changes_keep_most_of_what_replanning_gains():
    def mean(**keys):
        tracks = tracks_of(30, time_steps=12, speed_mps=15)
        return cfgpu.follow("rate_search", tracks, SYSTEM, **STILL, **keys).throughput.mean()

    never, capped, free = mean(replan_every=99), mean(max_changes=2), mean()
    assert capped - never > (free - never) / 2 > 0


def test_handovers_have_the_rate_of_stochastic_geometry_and_hysteresis_cuts_them():
    keys = {"aps": 100, "users": 4, "side_m": 1000, "propagation": "umi", "shadowing": "none"}
    tracks = tracks_of(100, speed_mps=5, time_steps=30, **keys)
    plain, sticky = (
        cfgpu.follow("oracle", tracks, SYSTEM, serving=1, hysteresis_db=margin, **STILL).handovers
        for margin in (0, 6)
    )
    per_user_and_second = plain[1:].double().mean() / 4 / 2  # a link is dropped and one is added
    assert per_user_and_second == pytest.approx(4 * 5 * 0.01 / math.pi, rel=0.12)
    assert 0 < sticky.sum() < 0.8 * plain.sum()


@pytest.mark.parametrize("method", ["rate_search", "repulsive", by_x])
def test_newcomers_get_pilots_at_once_and_the_absent_do_not_count(method, tmp_path):
    stays = {"a": range(5), "b": range(3), "c": range(1, 5), "d": range(2, 4), "e": [6]}
    rows = [f"{t},{n},{9 * t + 40 * i},{25 * i}" for i, n in enumerate(stays) for t in stays[n]]
    (tmp_path / "trace.csv").write_text("\n".join(["time,name,x,y", *rows]))
    tracks, system = (
        cfgpu.sample_tracks(3, aps=8, mobility=tmp_path / "trace.csv"),
        cfgpu.System(pilots=2),
    )
    history = cfgpu.follow(method, tracks, system, replan_every=9, serving=3)
    present = tracks.present[:, None].expand_as(history.labels)
    assert (history.labels >= 0).equal(present) and (history.throughput > 0).equal(present)
    assert history.pilot_changes.sum() == history.handovers.sum() == 0
    assert (history.labels[:5, :, 0] == history.labels[0, :, 0]).all()


def test_what_cannot_be_followed_is_refused():
    with pytest.raises(cfgpu.InputError, match="cannot keep to max_changes"):
        cfgpu.follow(by_x, tracks_of(), SYSTEM, max_changes=2)
    with pytest.raises(cfgpu.InputError, match="sample_tracks"):
        cfgpu.follow("random", cfgpu.sample_drops(1), SYSTEM)
    with pytest.raises(cfgpu.InputError, match="replan_every=0"):
        cfgpu.follow("random", tracks_of(), SYSTEM, replan_every=0)
    with pytest.warns(UserWarning, match="hysteresis_db changes nothing"):
        cfgpu.follow("random", tracks_of(), SYSTEM, hysteresis_db=3)
