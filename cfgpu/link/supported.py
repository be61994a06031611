"""The settings that the link's kernels support, as `Channel.settings` names them.

The names are spelt out, so that a new field of `System`, `Drops` or `LinkKeys` is in no list, and
torch does the work wherever it is set. List it once the kernels implement it, or if it cannot
change what they compute.
"""

from cfgpu.backends.dispatch import NUMBA, can_run
from cfgpu.link.fading.channel import Channel

_DROPS = {
    *("gain", "ap_positions", "user_positions", "index", "wrap_m", "ap_names", "user_names"),
    *("noise_w", "correlation", "k_factor", "carrier_hz", "ap_height_m", "user_height_m"),
}
_SYSTEM = {
    *("pilots", "coherence_samples", "bandwidth_hz", "noise_figure_db", "pilot_power_w"),
    *("data_power_w", "antennas", "ap_power_w", "uplink_share"),
}
_LINK = {
    *("power", "receiver", "link", "fractional_exponent", "realisations", "averaging", "seed"),
    *("fading", "known_phase", "asd_azimuth_deg", "asd_elevation_deg"),
    *("antenna_spacing_wavelengths", "height_difference_m"),
    *("serving_share", "serving_threshold_db", "ap_load", "strong_share", "stream"),
    # These choose the scheme. Ageing reaches a kernel only as a channel's `fresh` or `has_echo`.
    *("speed_mps", "sample_s", "ageing"),
}

# Uncorrelated Rayleigh fading and hard labels, with full pilot power and every AP serving.
RAYLEIGH = frozenset({"Rayleigh", *_DROPS, *_SYSTEM, *_LINK})
RAYLEIGH_WITH_PILOT_POWER = RAYLEIGH | {"pilot_power"}
SERVED_RAYLEIGH = RAYLEIGH_WITH_PILOT_POWER | {"serving", "soft_serving"}
# Hard labels, with any pilot powers and serving sets. These kernels are given covariance matrices.
ANY_FADING = RAYLEIGH | {
    *("Correlated", "LocalScattering", "Rician", "RicianOfUnknownPhase"),
    *("pilot_power", "serving"),
}
# These kernels are given draws or moments, in which any ageing is already done.
ANY_DRAWS = ANY_FADING | {"fresh", "has_echo"}


def has_cpu_kernels(channel: Channel) -> bool:
    """Whether the kernels for `ANY_DRAWS` take this channel. They need less memory than torch."""
    return channel.settings <= ANY_DRAWS and can_run(NUMBA, channel)
