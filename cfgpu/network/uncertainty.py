"""Errors in the positions and gains that a method sees, and estimates of the true gains.

In dB, a measured gain is a trend, plus shadowing, plus the error. `posterior` fits the trend within
each drop: to the distance if positions are known, and to a term for each AP and each user. It then
shrinks the residual by the share of its variance that is not error.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.network.drops import Drops, replace_unchecked
from cfgpu.network.geometry import squared_distance
from cfgpu.network.keys import Knowledge
from cfgpu.numerics import linalg
from cfgpu.numerics.groups import one_hot
from cfgpu.numerics.rng import Stream
from cfgpu.numerics.safe_math import from_db

PerLink = Float[Tensor, "drops aps users"]
# Distances count as no shorter than about this share of the typical one: APs stand above users.
_NEAR_SHARE = 0.025
# The shortest links often have another slope and shadowing. So the trend has a knot at each of
# these quantiles of the distance, and each band between knots has a separate variance.
_KNOT_QUANTILES = (0.005, 0.02)
# A band's variance is shrunk towards the common one, which has the weight of this many links.
_COMMON_LINKS = 8


def with_errors(drops: Drops, knowledge: Knowledge, seed: int) -> Drops:
    """Add independent Gaussian errors with these standard deviations.

    The position error is per axis and on users alone, since APs are surveyed. The gain error is
    per link, in dB. Every method and every error level sees the same draws, scaled.
    """
    position_error_m, gain_error_db = knowledge.position_error_m, knowledge.gain_error_db
    stream, dtype = Stream(seed, drops.index, "knowledge"), drops.gain.dtype
    if position_error_m and drops.user_positions is not None:
        error = position_error_m * stream.child("positions").normal(drops.users, 2, dtype=dtype)
        positions = drops.user_positions + error
        positions = positions % drops.wrap_m if drops.wrap_m else positions
        drops = replace_unchecked(drops, user_positions=positions)
    if gain_error_db:
        error = gain_error_db * stream.child("gains").normal(drops.aps, drops.users, dtype=dtype)
        drops = replace_unchecked(drops, gain=(drops.gain * from_db(error)).clamp_max(1))
    return drops


def posterior(drops: Drops, error_db: float) -> tuple[PerLink, PerLink]:
    """The mean and the standard deviation of each true gain, in dB. A gain of 0 stays −∞."""
    is_link, error_variance = drops.gain > 0, error_db**2
    measured = 10 * drops.gain.double().where(is_link, 1).log10()
    terms, band = _distance_terms(drops)
    residual = (measured - _fit(terms, measured, is_link)) * is_link
    for axis in (1, 2):
        residual = (residual - _shrunk_means(residual, is_link, axis)) * is_link

    in_band = (one_hot(band, len(_KNOT_QUANTILES) + 1) & is_link[..., None]).double().flatten(1, 2)
    squares, counts = (residual.square().flatten(1)[:, None] @ in_band).squeeze(1), in_band.sum(1)
    common = squares.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp_min(1)
    variance = (squares + _COMMON_LINKS * common) / (counts + _COMMON_LINKS)
    variance = variance.clamp_min(error_variance).gather(1, band.flatten(1)).view(band.shape)
    share_of_error = error_variance / variance
    mean = (measured - share_of_error * residual).where(is_link, -torch.inf)
    return mean, (error_variance * (1 - share_of_error)).sqrt()


def plausible_gains(
    drops: Drops, error_db: float, stream: Stream, count: int
) -> Float[Tensor, "drops count aps users"]:
    """Draw gains from the posterior, in antithetic pairs so that even a few are centred."""
    dtype = drops.gain.dtype
    mean, spread = (values[:, None].to(dtype) for values in posterior(drops, error_db))
    normal = stream.normal(count // 2, drops.aps, drops.users, dtype=dtype)
    return from_db(mean + spread * torch.cat([normal, -normal], 1)).clamp_max(1)


def _distance_terms(drops: Drops) -> tuple[Float[Tensor, "drops aps users terms"], Tensor]:
    """Return the trend's regressors, and each link's band: the number of knots beyond it."""
    constant = torch.ones_like(drops.gain, dtype=torch.float64)[..., None]
    if drops.ap_positions is None or drops.user_positions is None:
        return constant, torch.zeros_like(drops.gain, dtype=torch.int64)
    squared = squared_distance(drops.ap_positions, drops.user_positions, drops.wrap_m).double()
    typical = squared.mean((1, 2), keepdim=True).clamp_min(1e-12)
    level = (squared / typical + _NEAR_SHARE**2).log()[..., None]
    ranks = [1 + int(share * level[0].numel()) for share in _KNOT_QUANTILES]
    nearest = level.flatten(1).topk(max(ranks), largest=False).values
    knots = torch.stack([nearest[:, rank - 1] for rank in ranks], 1)[:, None, None]
    return torch.cat([constant, level, (knots - level).clamp_min(0)], 3), (level < knots).sum(3)


def _fit(terms: Tensor, values: PerLink, is_link: Tensor) -> PerLink:
    """Return the least-squares fit, with a light ridge on the terms that few links determine."""
    rows = (terms * is_link[..., None]).flatten(1, 2)
    ridge = torch.eye(rows.shape[2], dtype=rows.dtype, device=rows.device)
    ridge[:2] *= 1e-6
    weights = linalg.solve(rows.mT @ rows + ridge, rows.mT @ values.flatten(1)[..., None])
    return (terms @ weights[:, None]).squeeze(3)


def _shrunk_means(residual: PerLink, is_link: Tensor, axis: int) -> Tensor:
    """The means along an axis, shrunk by the share of their variance that is due to chance."""
    count = is_link.sum(axis, keepdim=True).clamp_min(1)
    mean = residual.sum(axis, keepdim=True) / count
    scatter = ((residual - mean) * is_link).square().sum((1, 2), keepdim=True)
    by_chance = scatter / (count - 1).sum((1, 2), keepdim=True).clamp_min(1) / count
    true_variance = (mean.square() - by_chance).mean((1, 2), keepdim=True).clamp_min(0)
    return mean * true_variance / (true_variance + by_chance).clamp_min(1e-12)
