"""The network's inputs: physical quantities that mean the same at any M, K, τ and order of the APs.

Each of the three `VIEWS` gives a hand-made pair loss, and the features by which to correct it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cfgpu.assignment.problem import Problem
from cfgpu.assignment.search.repulsions import ap_overlap
from cfgpu.assignment.surrogate.surrogate import group_model
from cfgpu.backends.memory import in_chunks
from cfgpu.core.system import pilot_boost
from cfgpu.link.fading.channel import PerLinkMatrix
from cfgpu.network.drops import Drops, replace_unchecked, snr_of
from cfgpu.network.geometry import pairwise_distance, squared_distance
from cfgpu.network.uncertainty import posterior
from cfgpu.numerics.safe_math import divide_where, from_db

# Changes below this share hardly matter; the inputs are logarithmic above it.
_SMALL_CHANGE = 0.01
# The MMSE loss is in units of this many nats, which makes it as large as in the other views.
_UNIT = 20.0
# Two users at the first distance have a loss of 1. Distances are clamped at the second.
_UNIT_M, _NEAREST_M = 50.0, 1.0
_TYPICAL_ERROR_DB = 6.0


class Features(NamedTuple):
    """The network's inputs. Pair entries [k, j] describe what user j does to user k.

    Attributes:
        loss: k's part of the hand-made loss that the network corrects.
        rise: the logarithm of the factor by which k's SINR falls, or a measure like it.
        snr: each link's SNR, for messages between users and APs.
    """

    user: Float[Tensor, "drops users features"]
    pair: Float[Tensor, "drops users users features"]
    loss: Float[Tensor, "drops users users"]
    rise: Float[Tensor, "drops users users"]
    snr: Float[Tensor, "drops aps users"]


class View(NamedTuple):
    """A function from a problem and a power control to the inputs, and how many there are."""

    features: Callable[[Problem, str], Features]
    per_user: int
    per_pair: int


def exact_features(problem: Problem, power: str) -> Features:
    """For maximum ratio with exact gains. The loss is the pair loss over the mean utility."""
    drops, system = problem.drops, problem.system
    model, _ = group_model(Problem.of(drops, system, power=power, fading="rayleigh"))
    pairs = model.pair_outcome()
    alone = pairs.sinr.diagonal(dim1=1, dim2=2)
    user = torch.arange(drops.users, device=alone.device)[None]
    utility = model.utility(alone, user).abs()
    average = utility.mean(1, keepdim=True)
    loss = -divide_where(model.own_change(pairs), average[..., None], average[..., None] > 0)
    rise = _log(alone, 1e-30)[..., None] - _log(pairs.sinr, 1e-30)

    snr = snr_of(drops, system)
    strength = snr.sum(1)
    distance, from_ap, has_positions = _geometry(drops)
    per_user = [
        _log(alone),
        _log(model.power),
        _log(divide_where(utility, average, average > 0)),
        _log(strength),
        divide_where(snr.amax(1), strength, strength > 0),
        from_ap,
        has_positions,
    ]
    harm, weighted = ((values / _SMALL_CHANGE).asinh() for values in (rise, loss))
    per_pair = [harm, harm.mT, weighted, weighted.mT, _log(-ap_overlap(drops)), distance]
    return Features(torch.stack(per_user, -1) / 2, torch.stack(per_pair, -1) / 2, loss, rise, snr)


def rough_features(problem: Problem, power: str) -> Features:
    """For gains that are noisy, or only guessed from distances.

    The inputs are those for exact gains, computed at the most likely gains. The loss is the inverse
    square distance, which errors in the gains do not affect.
    """
    drops, error_db = problem.drops, problem.gain_error_db
    uncertainty = torch.zeros_like(drops.gain[:, 0])
    if error_db:
        mean_db, spread_db = (values.to(uncertainty.dtype) for values in posterior(drops, error_db))
        drops, uncertainty = replace_unchecked(drops, gain=from_db(mean_db)), spread_db.mean(1)
    exact = exact_features(replace(problem, drops=drops), power)
    errors_db = torch.stack([uncertainty, torch.full_like(uncertainty, error_db)], -1)
    user = torch.cat([exact.user, (errors_db / _TYPICAL_ERROR_DB).log1p()], -1)
    if drops.user_positions is None:
        return exact._replace(user=user, loss=ap_overlap(drops).square())
    distance = pairwise_distance(drops.user_positions, drops.wrap_m).clamp_min(_NEAREST_M)
    return exact._replace(user=user, loss=(_UNIT_M / distance).square())


def mmse_features(problem: Problem, power: str) -> Features:
    """For MMSE receivers, which are limited by the channel estimation errors.

    Each AP is treated as N beams of a discrete Fourier transform, with one gain each. That keeps
    most of the angular information, and needs no matrices. The loss is

        Σ_beams ln(1 + ΔC / Z)

    where ΔC is the rise in two users' estimation errors if they alone share a pilot, and Z is the
    noise plus all errors when nobody shares one.
    """
    drops, boost, dtype = problem.drops, pilot_boost(problem.system), problem.drops.gain.dtype
    covariance, _, copies = problem.channel().spatial
    covariance = covariance.to(dtype.to_complex())
    beams = _beam_gains(covariance)
    noise = 1 + (beams / (boost * beams + 1)).sum(1, keepdim=True)  # Z
    loss = copies * _error_rise(beams, noise, boost) / _UNIT

    # What a typical partner would add to Z, and how similar two estimates are relative to that.
    snr, strongest = snr_of(drops, problem.system), beams.topk(min(2, drops.users), dim=1).values
    typical = noise + (beams.sum(1, keepdim=True) - strongest[:, :1]) / problem.system.pilots
    relative = beams / typical
    similarity = _cosines(relative.sqrt())
    scale = (snr.clamp_min(1e-12) * typical.view(len(drops), drops.aps, -1).mean(2, True)).rsqrt()
    matrices = torch.view_as_real(covariance).flatten(3) * scale[..., None]

    strength = snr.sum(1)
    distance, from_ap, has_positions = _geometry(drops)
    per_user = [
        _log(copies * relative.sum(2)) - 4,
        _log(copies * relative.log1p().sum(2)) - 3,
        _log(strength) - 6,
        divide_where(snr.amax(1), strength, strength > 0),
        from_ap,
        has_positions,
        has_positions * 0 + (covariance.shape[-1] > 1),
    ]
    per_pair = [
        (loss / _SMALL_CHANGE).asinh(),
        _log(similarity),
        _log(_cosines(relative)) / 2,
        _log(_cosines(relative.log1p())),
        _log(_cosines(matrices.transpose(1, 2).flatten(2))),
        _log(-ap_overlap(drops)),
        distance,
    ]
    rise = -(1 - similarity.square()).clamp_min(1e-3).log()
    return Features(torch.stack(per_user, -1) / 2, torch.stack(per_pair, -1) / 2, loss, rise, snr)


def _beam_gains(covariance: PerLinkMatrix) -> Float[Tensor, "drops users beams"]:
    """Return fᴴ R f for each column f of the transform, computed as one real product."""
    size = covariance.shape[-1]
    columns = torch.fft.fft(torch.eye(size, dtype=covariance.dtype), norm="ortho")
    products = torch.view_as_real(columns[:, :, None] * columns[:, None].conj()).flatten(1)
    gains = torch.view_as_real(covariance).flatten(3) @ products.T.to(covariance.device)
    return gains.transpose(1, 2).flatten(2).clamp_min(0)


def _error_rise(beams: Tensor, noise: Tensor, boost: float) -> Float[Tensor, "drops users users"]:
    """Return Σ_beams ln(1 + ΔC / Z) for each pair of users.

    With b = boost · β and s = b / (1 + b), ΔC = (s[k] + s[j]) b[k] b[j] / (1 + b[k] + b[j]), in
    units of 1 / boost.
    """
    sent = boost * beams
    share, weighted = sent / (1 + sent), sent / (boost * noise)

    def rows(part: slice) -> Tensor:
        rise = (share[:, part, None] + share[:, None]).mul_(weighted[:, part, None])
        rise = rise.mul_(sent[:, None]).div_((sent[:, part, None] + 1) + sent[:, None])
        return rise.add_(1).log_().sum(3).transpose(0, 1)

    return in_chunks(rows, beams.shape[1], 16 * beams.nbytes, beams.device).transpose(0, 1)


def _cosines(vectors: Float[Tensor, "drops users any"]) -> Float[Tensor, "drops users users"]:
    products = vectors @ vectors.mT
    length = products.diagonal(dim1=1, dim2=2).sqrt().clamp_min(1e-15)
    return products / (length[..., None] * length[:, None])


def _geometry(drops: Drops) -> tuple[Tensor, Tensor, Tensor]:
    """Return log distances between users and to the nearest AP, and whether they are known."""
    zeros = torch.zeros_like(drops.gain[:, 0])
    if drops.user_positions is None or drops.ap_positions is None:
        return zeros[..., None].expand(-1, -1, drops.users), zeros, zeros
    distance = pairwise_distance(drops.user_positions, drops.wrap_m)
    squared = squared_distance(drops.user_positions, drops.ap_positions, drops.wrap_m)
    nearest = squared.amin(2).sqrt()
    return (distance / 250 + 0.04).log(), (nearest / 50 + 0.2).log(), zeros + 1


def _log(values: Tensor, floor: float = 1e-5) -> Tensor:
    return values.clamp_min(floor).log()


VIEWS = {
    "exact": View(exact_features, per_user=7, per_pair=6),
    "rough": View(rough_features, per_user=9, per_pair=6),
    "mmse": View(mmse_features, per_user=7, per_pair=7),
}
