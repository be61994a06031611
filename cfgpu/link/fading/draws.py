"""Realisations of the channel estimates, and sums over them. Every scheme draws the same ones.

Estimation errors are not drawn: schemes average over them exactly, which lowers the sampling error.
Float32 drops are sampled in complex64. Those that lose too many digits are redone in complex128.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cfgpu.backends.cpu import Array, as_array
from cfgpu.backends.dispatch import needs_gradient
from cfgpu.backends.memory import of_drops, spare_room
from cfgpu.link.fading.kernels import draws_numba
from cfgpu.link.fading.kernels.draws_numba import BATCH
from cfgpu.numerics import linalg
from cfgpu.numerics.rng import Stream, to_normal

Batch = Complex[Tensor, "drops batch aps N users"]

# In float32, a drop is redone if a subtraction keeps less than this share: of a pivot in a
# factorisation, or of a user's SNR in its SINR, when its combiner cancels the others.
LEAST_KEPT_SHARE = 1e-4
# Above this SNR, float32 cannot tell a cancelled user from the noise.
HIGHEST_SNR = 1e8
_LEAST_FRESH = 1e-12


class LmmseEstimator(NamedTuple):
    """The linear MMSE estimator for a line of sight (LoS) of unknown phase: ĥ = filter · y.

    y = Σ_j amplitude[j] mean[j] + noise · w, over the pilot's users. `factor` is the filter for a
    whitened y.
    """

    filter: Complex[Tensor, "drops aps users N N"]
    factor: Complex[Tensor, "drops aps users N N"]
    noise: Complex[Tensor, "drops aps users N N"]
    amplitude: Float[Tensor, "drops users"]


class Draws(NamedTuple):
    """The recipe for realisations. Given a draw, a channel's mean is factor · w + los · exp(iα).

    w is CN(0, I), one for each AP and pilot. That mean is also the estimate, unless `lmmse` is set.

    Attributes:
        settings: those of the channel.
        residual: the channel's covariance about that mean.
        dtype: the drops' dtype, which is the precision that a kernel needs.
        pilot_of_label: if the labels are not the pilots, of which there are `pilot_count`. Only
            these pilots' w are then drawn, and they are the same as if all were.
    """

    settings: frozenset[str]
    stream: Stream
    realisations: int
    labels: Int[Tensor, "drops users"]
    label_count: int
    dtype: torch.dtype
    factor: Complex[Tensor, "drops aps users N N"]
    residual: Complex[Tensor, "drops aps users N N"]
    los: Complex[Tensor, "drops aps users N"] | None = None
    lmmse: LmmseEstimator | None = None
    pilot_of_label: Int[Tensor, "drops labels"] | None = None
    pilot_count: int = 0

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.factor, self.los, *(self.lmmse or ())

    def large_batches(self, dtype: torch.dtype) -> Iterator[tuple[Batch, Batch]]:
        """`batches`, joined as far as a GPU's memory allows, so that it gets few launches."""
        count, aps, users, antennas, _ = self.factor.shape
        # P-MMSE needs the most: for each user, a Gram matrix and its own whitened estimates.
        numbers = 3 * users**3 + 3 * aps * (users + antennas) ** 2 * antennas
        return self.batches(
            dtype, BATCH * spare_room(16 * BATCH * count * numbers, self.factor.device)
        )

    def batches(
        self, dtype: torch.dtype = torch.float64, size: int = BATCH
    ) -> Iterator[tuple[Batch, Batch]]:
        """Yield the estimates and the channels' means, `realisations` of each in all."""
        _, aps, users, antennas, _ = self.factor.shape
        factor, lmmse = self.factor.to(dtype.to_complex()), self.lmmse
        if lmmse is not None:
            lmmse = LmmseEstimator._make(tensor.to(factor.dtype) for tensor in lmmse)
        for done in range(0, self.realisations, size):
            count = len(which := range(done, min(done + size, self.realisations)))
            white = self._white(which, dtype)
            # As (drops, aps, users, N, batch), so that a batch is the columns of one product.
            white = white.permute(0, 2, 4, 3, 1)
            pilot = self.labels[:, None, :, None, None].expand(-1, aps, -1, antennas, count)
            white = white.gather(2, pilot)
            mean = factor @ white
            if self.los is not None:
                turn = _normal(self._phases, which, dtype, aps, users)
                phase = turn.sgn().permute(0, 2, 3, 1)[:, :, :, None]
                mean = mean + self.los.to(mean.dtype)[..., None] * phase
            if lmmse is None:
                estimate = mean = _as_batch(mean)
            else:
                estimate = _as_batch(self._lmmse_estimate(lmmse, mean, white))
                mean = _as_batch(mean)
            yield estimate, mean

    def of_drops(self, which: slice | Tensor) -> "Draws":
        return self._replace(
            stream=self.stream[which],
            labels=self.labels[which],
            factor=self.factor[which],
            residual=self.residual[which],
            los=of_drops(self.los, which),
            pilot_of_label=of_drops(self.pilot_of_label, which),
            lmmse=self.lmmse and LmmseEstimator._make(tensor[which] for tensor in self.lmmse),
        )

    def aged(self, fresh: Float[Tensor, "drops users"], covariance: Tensor) -> "Draws":
        """The same draws at a later sample, where each mean and each estimate is r times this."""
        kept = fresh.clamp_min(_LEAST_FRESH).sqrt()  # r
        by_link, lmmse = kept[:, None, :, None, None], self.lmmse
        if lmmse is not None:  # the pilots carried the channels as they were then
            lmmse = LmmseEstimator(
                by_link * lmmse.filter, by_link * lmmse.factor, lmmse.noise, lmmse.amplitude / kept
            )
        return self._replace(
            factor=by_link * self.factor,
            residual=covariance + by_link.square() * (self.residual - covariance),
            los=None if self.los is None else by_link[..., 0] * self.los,
            lmmse=lmmse,
        )

    def for_kernels(self, dtype: torch.dtype) -> draws_numba.Source:
        """The same fields as NumPy arrays, with matrices in this precision."""

        def array(tensor: Tensor | None, axes: int) -> Array:
            values = torch.empty((0,) * axes) if tensor is None else tensor
            return as_array(values.to(dtype.to_complex()))

        starts = range(0, self.realisations, BATCH)
        streams = [[s.child(done).number for done in starts] for s in (self.stream, self._phases)]
        lmmse_filter, _, noise, amplitude = self.lmmse or (None,) * 4
        return draws_numba.Source(
            self.stream.seed,
            as_array(self.stream.index),
            np.array(streams),
            self.realisations,
            as_array(self.labels),
            self.label_count,
            as_array(self.labels[:0] if self.pilot_of_label is None else self.pilot_of_label),
            self.pilot_count,
            as_array(torch.empty(0, dtype=self.dtype)),
            array(self.factor, 5),
            array(self.los, 4),
            array(lmmse_filter, 5),
            array(noise, 5),
            array(amplitude, 2),
        )

    @property
    def _phases(self) -> Stream:
        return self.stream.child("phases")

    def _white(
        self, which: range, dtype: torch.dtype
    ) -> Complex[Tensor, "drops batch aps N labels"]:
        _, aps, _, antennas, _ = self.factor.shape
        if self.pilot_of_label is None:
            return _normal(self.stream, which, dtype, aps, antennas, self.label_count)
        row = torch.arange(BATCH * aps * antennas, device=self.labels.device)[:, None]
        place = (row * self.pilot_count + self.pilot_of_label[:, None]).flatten(1)
        words = torch.cat([self.stream.child(done).pairs_at(place) for done in which[::BATCH]], 1)
        parts = to_normal(words, dtype).view(len(place), -1, aps, antennas, self.label_count, 2)
        return torch.view_as_complex(parts[:, : len(which)] / math.sqrt(2))

    def _lmmse_estimate(self, lmmse: LmmseEstimator, mean: Tensor, white: Tensor) -> Tensor:
        sent = (self.labels[:, :, None] == self.labels[:, None]) * lmmse.amplitude[:, None]
        received = (sent[:, None] @ mean.flatten(3)).view(mean.shape)
        return lmmse.filter @ (received + lmmse.noise @ white)


def _as_batch(by_link: Complex[Tensor, "drops aps users N batch"]) -> Batch:
    return by_link.permute(0, 4, 1, 3, 2).contiguous()


def _normal(stream: Stream, realisations: range, dtype: torch.dtype, *shape: int) -> Tensor:
    """CN(0, 1) for these realisations. Every BATCH of them has a stream of its own."""
    size, stop = 2 * math.prod(shape), realisations.stop
    words = [
        stream.child(done).words(min(BATCH, stop - done) * size) for done in realisations[::BATCH]
    ]
    parts = to_normal(torch.cat(words, 1), dtype).view(-1, len(realisations), *shape, 2)
    return torch.view_as_complex(parts / math.sqrt(2))


class BatchSums(NamedTuple):
    """Sums over some realisations, in double precision, and the drops whose sums are accurate."""

    sums: Sequence[Tensor]
    is_accurate: Bool[Tensor, "drops"]


def precision_for(draws: Draws, *others: Tensor) -> torch.dtype:
    """The dtype to sample in: that of the drops, or float64 if a gradient is needed."""
    return torch.float64 if needs_gradient(*draws.tensors, *others) else draws.dtype


def sum_batches(
    batches: Callable[[slice | Tensor, torch.dtype], Iterable[BatchSums]],
    dtype: torch.dtype,
    noise_root: Complex[Tensor, "drops *any N N"],
) -> Sequence[Tensor]:
    """Add up the batches, and redo in float64 the drops that float32 was not accurate for.

    Args:
        batches: yields the sums of each batch, for a selection of the drops and a dtype.
        noise_root: the triangular root of the covariance of errors plus noise, or its inverse.
    """

    def add(left: BatchSums, right: BatchSums) -> BatchSums:
        return BatchSums(summed([left.sums, right.sums]), left.is_accurate & right.is_accurate)

    sums, is_accurate = reduce(add, batches(slice(None), dtype))
    if dtype == torch.float32:
        redo = (~(is_accurate & _is_well_conditioned(noise_root))).nonzero().squeeze(1)
        if len(redo):
            redone, _ = reduce(add, batches(redo, torch.float64))
            for rough, precise in zip(sums, redone, strict=True):
                rough[redo] = precise
    return sums


def summed(batches: Iterable[Sequence[Tensor]]) -> Sequence[Tensor]:
    """Add up the batches' sums, with no check of their accuracy."""
    return reduce(lambda left, right: [a + b for a, b in zip(left, right, strict=True)], batches)


def _is_well_conditioned(root: Complex[Tensor, "drops *any N N"]) -> Bool[Tensor, "drops"]:
    """Whether float32 can tell the noise from estimation errors of a low rank."""
    least, most = root.detach().diagonal(0, -2, -1).real.aminmax(dim=-1)
    return ((least / most).square() > LEAST_KEPT_SHARE).flatten(1).all(1)


def solve_definite(
    matrix: Complex[Tensor, "drops *any n n"], right: Tensor
) -> tuple[Tensor, Bool[Tensor, "drops"]]:
    """matrix⁻¹ · right for positive definite matrices, and whether float32 is accurate enough."""
    root, failed = linalg.cholesky(matrix)
    diagonal, pivot = (square.diagonal(dim1=-2, dim2=-1).real for square in (matrix, root))
    is_accurate = (pivot.square() > LEAST_KEPT_SHARE * diagonal) & (failed == 0)[..., None]
    halfway = linalg.solve_triangular(root, right, upper=False)
    return linalg.solve_triangular(root.mH, halfway, upper=True), is_accurate.flatten(1).all(1)
