"""Interference-based k-means pilot assignment, after Chen et al. (2021).

1. Describe each position by its distances to the APs.
2. Find ⌈K/τ⌉ centres by k-means on random points, so that they depend only on the APs.
3. Put each user in the nearest cluster that has room. A cluster holds at most τ users.
4. Give the users of the fullest cluster distinct pilots. Each of them shares its pilot with the
   farthest user of every other cluster.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.starts import NEWCOMER, Labels
from cfgpu.backends.memory import in_chunks
from cfgpu.core.checks import NotApplicableError
from cfgpu.network.drops import Drops, user_positions
from cfgpu.network.geometry import squared_distance
from cfgpu.numerics.groups import group_members, group_sizes, one_hot, ranks
from cfgpu.numerics.rng import Stream

LEAST_POINTS, POINTS_PER_CLUSTER, LLOYD_STEPS = 400, 20, 12


def k_means(problem: Problem) -> Labels:
    """Cluster the users, and reuse each pilot for users who are far apart."""
    drops, pilots = problem.drops, min(problem.system.pilots, problem.drops.users)
    user_positions(drops, "k_means")
    if drops.ap_positions is None:
        raise NotApplicableError(
            "k_means needs the APs' positions and these drops have none; give ap_positions, or "
            "use structured, which needs only the users' positions"
        )
    clusters = -(-drops.users // pilots)
    points = max(LEAST_POINTS, POINTS_PER_CLUSTER * clusters)

    def chunk(part: slice) -> Labels:
        batch = drops[part]
        users = _ap_distances(user_positions(batch, "k_means"), batch)
        stream = Stream(problem.seed, batch.index, "k-means")
        centres = _centres(_ap_distances(_random_points(batch, stream, points), batch), clusters)
        cluster = _join(_squared_distances(users, centres), pilots)
        return _share_pilots(_squared_distances(users, users), cluster, clusters, pilots)

    return in_chunks(chunk, len(drops), 32 * (points + drops.users) * drops.aps, drops.gain.device)


def _ap_distances(points: Tensor, drops: Drops) -> Float[Tensor, "drops points aps"]:
    assert drops.ap_positions is not None
    return squared_distance(points.double(), drops.ap_positions.double(), drops.wrap_m).sqrt()


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Squared Euclidean distances between the rows of two batches of vectors."""
    lengths = left.square().sum(2)[..., None] + right.square().sum(2)[:, None]
    return lengths - 2 * left @ right.mT


def _random_points(drops: Drops, stream: Stream, count: int) -> Tensor:
    """Uniform points in the wrapped area, or else in the box around the APs and the users."""
    uniform = stream.uniform(count, 2, dtype=torch.float64)
    if drops.wrap_m is not None:
        return drops.wrap_m * uniform
    assert drops.ap_positions is not None and drops.user_positions is not None
    placed = torch.cat([drops.ap_positions, drops.user_positions], 1).double()
    return placed.amin(1, keepdim=True).lerp(placed.amax(1, keepdim=True), uniform)


def _centres(points: Float[Tensor, "drops points aps"], count: int) -> Tensor:
    centres = points[:, :count]
    for _ in range(LLOYD_STEPS):
        inside = one_hot(_squared_distances(points, centres).argmin(2), count).double().mT
        sizes = inside.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, inside @ points / sizes.clamp_min(1), centres)
    return centres


def _join(distance: Float[Tensor, "drops users clusters"], capacity: int) -> Labels:
    """Users join the nearest centre that has not evicted them, and the farthest are evicted."""
    while True:
        cluster = distance.argmin(2)
        inside = one_hot(cluster, distance.shape[2])
        rank = ranks(-distance.where(inside, torch.inf), dim=1)
        evicted = inside & (rank >= capacity)
        if not evicted.any():
            return cluster
        distance = distance.where(~evicted, torch.inf)


def _share_pilots(separation: Tensor, cluster: Labels, clusters: int, pilots: int) -> Labels:
    """Pass the fullest cluster's pilots on to the others. Its unused pilots choose first."""
    (count, users), device = cluster.shape, cluster.device
    members = group_members(cluster, clusters, pilots)
    fullest = group_sizes(cluster, clusters).argmax(1)
    first_users = members[torch.arange(count, device=device), fullest]
    distance = pad(separation, (0, 1, 0, 1), value=torch.finfo(separation.dtype).max)
    drop = torch.arange(count, device=device)[:, None, None, None]
    # [cluster, pilot, slot], and −∞ where the pilot or the member is taken, or there is no member.
    is_open = (members < users)[:, :, None] & ~one_hot(fullest, clusters)[..., None, None]
    preference = distance[drop, first_users[:, None, :, None], members[:, :, None]]
    preference = preference.where(is_open, -torch.inf)

    pilot = torch.arange(pilots, device=device)
    taken = torch.where(one_hot(fullest, clusters)[..., None], pilot, NEWCOMER)
    for _ in range(pilots):
        picked = preference.where(one_hot(preference.argmax(3), pilots), -torch.inf)
        won = one_hot(picked.argmax(2), pilots).mT & (picked > -torch.inf)
        taken = torch.where(won.any(2), won.byte().argmax(2), taken)
        is_settled = won.any(2, keepdim=True) | won.any(3, keepdim=True)
        preference = preference.where(~is_settled, -torch.inf)
    labels = cluster.new_zeros(count, users + 1).scatter_(1, members.flatten(1), taken.flatten(1))
    return labels[:, :users].contiguous()
