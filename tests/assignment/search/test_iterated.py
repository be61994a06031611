import pytest
import torch

import cfgpu
from cfgpu.assignment.search.swap_search import within_groups
from tests.by_hand import is_balanced, small_drops


def random_scores(count, users):
    upper = torch.randn(count, users, users, generator=torch.Generator().manual_seed(0)).triu(1)
    return upper + upper.mT


def test_as_many_kicks_beat_restarts_by_a_per_cent():
    scores = random_scores(8, 120)
    kicked, restarted = (
        cfgpu.anticluster(scores, 10, **{how: 100}) for how in ("effort", "restarts")
    )
    assert all(is_balanced(labels, 10) for labels in kicked)
    assert within_groups(scores, kicked).mean() > 1.01 * within_groups(scores, restarted).mean()


def test_more_effort_never_hurts_and_reaches_the_proved_optimum():
    drops, system, scores = small_drops(6, users=15), cfgpu.System(pilots=4), random_scores(6, 15)
    values = [
        within_groups(scores, cfgpu.assign("repulsive", drops, system, repulsion=scores, effort=n))
        for n in (1, 3, 70, 300)
    ]
    assert (torch.stack(values).diff(dim=0) >= 0).all()
    optimum = cfgpu.solve("repulsive_optimal", drops, system, repulsion=scores).objective
    torch.testing.assert_close(values[-1], optimum)
    assert values[0].sum() < optimum.sum()


@pytest.mark.parametrize("free", [0, 9])
def test_kicks_leave_pinned_users_alone(free, backend):
    start, pinned = torch.arange(14) % 3, torch.arange(14) >= free
    labels = cfgpu.anticluster(random_scores(4, 14), 3, effort=9, start=start, pinned=pinned)
    assert (labels == start)[:, pinned].all()
    assert all(is_balanced(own, 3) for own in labels)
