"""Awkward arguments for every operation."""

import itertools
from dataclasses import replace
from importlib import import_module

import torch

import cfgpu
from cfgpu.assignment.problem import Problem
from cfgpu.assignment.surrogate import receivers as mmse_models
from cfgpu.assignment.surrogate import receivers as mr_models
from cfgpu.assignment.surrogate.kernels.estimate_groups_numba import Form
from cfgpu.assignment.surrogate.surrogate import group_model
from cfgpu.assignment.surrogate.utility import CommonSinr
from cfgpu.link.fading.rayleigh import Rayleigh
from cfgpu.link.power.rules import downlink_shares
from cfgpu.link.receivers import (
    deterministic_equivalent,
    distributed,
    mr,
    mr_correlated,
    mr_downlink,
    p_mmse,
)
from cfgpu.network import scattering
from cfgpu.network.propagation import PROPAGATIONS
from cfgpu.numerics.groups import group_members
from cfgpu.numerics.rng import Stream
from tests.by_hand import small_drops

import_module("cfgpu.assignment.registry")  # and with it every operation


class Inputs:
    """Arguments for each operation, by its name: with an unheard user, pins and tied scores."""

    def __init__(self, aps, users, pilots, dtype):
        self.drops = small_drops(5, aps, users, dtype=dtype, first=2**45)
        self.drops.gain[0, :, -1] = 0
        self.system = cfgpu.System(pilots=pilots, antennas=2)
        self.labels = cfgpu.assign("random", self.drops, self.system)
        self.stream = Stream(2**62 + 12345, self.drops.index, "test")
        self.power = self.stream.uniform(users, dtype=dtype)
        self.pinned = self.power < 0.2
        self.channel = Rayleigh(self.drops, self.system, self.labels)
        scores = self.stream.child("scores").normal(users, users, dtype=dtype)
        scores[::2] = scores[::2].round()
        self.scores = (scores + scores.mT) * (1 - torch.eye(users, dtype=dtype))
        link = {"power": self.power, "pilot_power": self.power.flip(1)}
        self.model = group_model(Problem.of(self.drops, self.system, **link))[0]

    def philox_words(self):
        yield self.stream.seed, self.stream.number, self.drops.index, self.drops.users

    def pairwise_distance(self):
        for wrap_m in (None, 400.0):
            yield self.drops.user_positions, wrap_m

    def large_scale_gain(self):
        for model in (PROPAGATIONS["three_slope"], PROPAGATIONS["umi"]):
            placed = self.drops.ap_positions, self.drops.user_positions
            yield *placed, model, 400.0, "independent", self.stream

    def rayleigh(self):
        """Without contamination, with pilot powers, and with a hard mask and a soft one."""
        soft = self.stream.child("mask").uniform(*self.drops.gain.shape[1:], dtype=self.power.dtype)
        yield self.channel
        yield replace(self.channel, pilots=None)
        yield replace(
            self.channel, pilot_power=self.power.flip(1) * ~self.pinned, serving=soft > 0.4
        )
        yield replace(self.channel, serving=soft * (soft > 0.2))

    def weightings(self):
        for channel in self.rayleigh():
            yield channel, None
            yield channel, self.power[:, None] * channel.heard[:, None]
            yield channel, channel.counted(self.power * channel.heard, True)

    def served_totals(self):
        return ((channel,) for channel in self.rayleigh())

    max_min_point = served_totals
    coupling_and_totals = weightings

    def operating_point(self):
        return ((channel, self.power, counted) for channel, counted in self.weightings())

    def sinr_gradients(self):
        slope = self.stream.child("slope").normal(self.drops.users, dtype=self.power.dtype)
        for channel, weighting in itertools.product(self.rayleigh(), ("equal", "optimal")):
            wanted = True, False, channel.pilot_power is not None, channel.is_softly_served, True
            yield channel, self.power * ~self.pinned.flip(1), weighting, slope, wanted
        yield self.channel, self.power, "equal", slope, (False,) * 4 + (True,)

    def at_shares(self):
        for channel in itertools.islice(self.rayleigh(), 3):
            yield channel, None
            yield channel, downlink_shares(self.channel, "fractional")

    def ascended(self):
        coupling = mr.coupling(self.channel.in_float64())
        for goal in ("sum_rate", "log_rate"):
            yield goal, coupling.matrix, coupling.noise, self.power.double() * coupling.heard

    def strongest_aps(self):
        for count in (1, 3, 12):
            yield self.drops.gain, count
            yield self.drops.gain.log10().round().exp(), count  # with ties

    def clusters(self):
        for gain in (self.drops.gain, self.drops.gain.log10().round().exp()):
            yield gain, self.labels, self.system.pilots + 1

    def max_min_solution(self):
        coupling = mr.coupling(self.channel)
        yield coupling.matrix, coupling.noise

    def max_min_amplitudes(self):
        yield mr_downlink._downlink(self.channel.in_float64()).terms(), 1e-9
        for channel in itertools.islice(self.faded(), 2, None):
            yield distributed.downlink(channel, mr_correlated.moments_of(channel)).terms(), 1e-9

    def access_in_turn(self):
        for load in (1, 2):
            yield self.drops.gain, load

    def group_sinr(self):
        members = group_members(self.labels, self.system.pilots)
        yield self.model, members
        yield self.model, members[:1].flip(2)
        yield replace(self.model, load=1 + self.drops.gain[..., :1] * 1e12), members

    def pair_sinr(self):
        yield (self.model,)

    def greedy_moves(self):
        yield self.channel, self.pinned, 4

    def swap_until_done(self):
        yield self.scores, self.labels, self.system.pilots, self.pinned

    def exchange_cycles(self):
        yield self.model, self.labels, self.pinned, True, 50
        weighted = replace(self.model, utility=CommonSinr(self.power))
        yield weighted, self.labels, self.pinned, False, 1

    def kick_and_descend(self):
        kicks = self.stream.integers(24, self.drops.users).view(5, 4, 3, 2)
        yield self.scores, self.labels, self.system.pilots, self.pinned & False, kicks

    def group_outcome(self):
        members = group_members(self.labels[:2], self.system.pilots)
        for channel in self.faded():
            power = self.sent(channel)
            models = [mmse_models.near(form, channel, power, 1 + power) for form in list(Form)[3:]]
            models.append(
                mr_models.precoded(channel, downlink_shares(channel, "proportional"), power)
            )
            for build in (mr_models.equally_weighted, mr_models.with_lsfd):
                models.append(build(channel, power, power))
            yield from ((model, members) for model in models)
            yield models[0], members[:1].flip(2)

    def inverse_root(self):
        size = self.system.pilots
        parts = self.stream.normal(self.drops.aps, size, size, 2, dtype=torch.float64)
        yield (torch.view_as_complex(parts) @ torch.view_as_complex(parts).mH + torch.eye(size),)

    def summed_series(self):
        seen = scattering.bearings(self.drops, 10.0)
        for antennas, spread in ((2, 0.0), (5, 0.3)):
            yield scattering._series(antennas, 0.5, 0.2, spread), seen, self.channel.snr.double()

    def faded(self):
        """Channels of each kind, with a last batch of realisations that is short."""
        for antennas, link in (
            (1, {"fading": "rician", "known_phase": False, "serving": "dcc"}),
            (2, {"serving": 3}),
            (3, {"fading": "rician"}),
            (4, {"fading": "local_scattering", "serving": 2}),
            (5, {"fading": "rician", "known_phase": False, "serving": "dcc"}),
        ):
            system = replace(self.system, antennas=antennas)
            link |= {"realisations": 19, "pilot_power": self.power[:2].flip(1), "seed": 2**62}
            problem = Problem.of(self.drops[:2], system, **link)
            yield problem.link.channel(problem.drops, system, self.labels[:2])

    def sent(self, channel):
        return (self.power * ~self.pinned)[:2].double() * channel.heard

    def moments_of(self):
        return ((channel,) for channel in self.faded() if not isinstance(channel, Rayleigh))

    equal_output = moments_of

    def estimator(self):
        return ((channel, channel.covariance) for (channel,) in self.moments_of())

    def lsfd_output(self):
        for (channel,), is_partial in itertools.product(self.moments_of(), (False, True)):
            counted = channel.counted(self.sent(channel), is_partial)
            yield channel, mr_correlated.moments_of(channel), counted

    def local_moments(self):
        for channel in self.faded():
            power, serving = self.sent(channel)[:, None], channel.served(channel.snr >= 0)
            noise = channel.error_and_noise(power[:, None]).squeeze(2)
            partners = channel.partners, distributed.own_and_shared(channel)
            yield channel.draws(), power * serving, noise, serving, *partners

    def rate_sums(self):
        for channel, kind in itertools.product(
            self.faded(), ("mmse", "mmse_partial", "rzf_partial")
        ):
            yield *p_mmse.inputs_for(kind, channel, self.sent(channel)), kind != "mmse"

    def beam_sums(self):
        for channel in self.faded():
            power = channel.heard.double()
            yield channel.draws(), p_mmse.combining_for("mmse_partial", channel, power)

    def fixed_point(self):
        for channel, is_local in itertools.product(self.faded(), (False, True)):
            power = self.sent(channel)[:, None]
            noise = channel.error_and_noise(power[:, None]).squeeze(2)
            counted = channel.served(power) if is_local else power
            yield deterministic_equivalent.Estimates.of(channel), counted, noise, is_local

    def fixed_point_gradients(self):
        for arguments in self.fixed_point():
            size = sum(part[0].numel() for part in deterministic_equivalent.fixed_point(*arguments))
            parts = self.stream[:2].normal(
                self.drops.aps, size // self.drops.aps, 2, dtype=torch.float64
            )
            yield *arguments, torch.view_as_complex(parts), (True, True)

    def min_cost_matching(self):
        yield (self.stream.normal(self.system.pilots, self.system.pilots + 2, dtype=torch.float64),)


def assert_same_matrices(actual, expected, tolerance):
    """Measure errors against a matrix's largest entry: small entries come from cancellation."""
    for ours, theirs in zip(
        *([x] if torch.is_tensor(x) else x for x in (actual, expected)), strict=True
    ):
        if theirs is None:
            assert ours is None
            continue
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if theirs.numel():
            axes = (-2, -1) if theirs.ndim > 2 else -1
            assert ((ours - theirs).abs() <= tolerance * theirs.abs().amax(axes, True)).all()
