"""The receivers and precoders for each value of `receiver=`."""

from cfgpu.core.registry import Registry
from cfgpu.link.receivers import (
    local_mmse,
    mr,
    mr_downlink,
    p_mmse,
    p_mmse_downlink,
    zero_forcing,
)

ZERO_FORCING: tuple[zero_forcing.Kind, ...] = ("fzf", "pzf", "ppzf")
RECEIVERS = Registry(
    "receiver",
    {
        "mr": mr.SCHEME,
        "mr_lsfd": mr.WITH_LSFD,
        "mr_lsfd_partial": mr.WITH_PARTIAL_LSFD,
        "local_mmse": local_mmse.receiver(is_partial=False),
        "local_mmse_partial": local_mmse.receiver(is_partial=True),
        "mmse": p_mmse.receiver("mmse"),
        "mmse_partial": p_mmse.receiver("mmse_partial"),
        "rzf_partial": p_mmse.receiver("rzf_partial"),
        **{kind: zero_forcing.receiver(kind) for kind in ZERO_FORCING},
    },
)
MAXIMUM_RATIO = ("mr", "mr_lsfd", "mr_lsfd_partial")
# A precoder has the name of the combiner that it reuses.
PRECODERS = Registry(
    "receiver",
    {
        "mr": mr_downlink.SCHEME,
        "local_mmse": local_mmse.precoder(is_partial=False),
        "local_mmse_partial": local_mmse.precoder(is_partial=True),
        "mmse": p_mmse_downlink.precoder("mmse"),
        "mmse_partial": p_mmse_downlink.precoder("mmse_partial"),
        "rzf_partial": p_mmse_downlink.precoder("rzf_partial"),
        **{kind: zero_forcing.precoder(kind) for kind in ZERO_FORCING},
    },
)
