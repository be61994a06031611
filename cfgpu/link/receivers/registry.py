"""The uplink receivers, and the power control that each of them allows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from cfgpu.link.coupling import Coupling
from cfgpu.link.estimation import Channel
from cfgpu.link.receivers import local_mmse, lsfd, mmse, mr, mr_lsfd


@dataclass(frozen=True)
class Receiver:
    """What `evaluate` needs to know of a receiver.

    Attributes:
        at_power: from a channel and data powers to those powers, with unheard users' set to zero,
            and the SINRs.
        working_bytes: about how much memory one drop takes.
        max_min: the max-min powers and SINRs, where they can be found.
        coupling: F and u, where they do not depend on the powers.
        sampled: whether it draws small-scale fading, which needs hard labels.
    """

    at_power: Callable[[Channel, Tensor], tuple[Tensor, Tensor]]
    working_bytes: Callable[[Channel], float] = mr.working_bytes
    max_min: Callable[[Channel], tuple[Tensor, Tensor]] | None = None
    coupling: Callable[[Channel], Coupling] | None = None
    sampled: bool = False

    @property
    def powers(self) -> list[str]:
        """The names that `power=` may take."""
        extra = {"max_min": self.max_min, "sum_rate": self.coupling}
        return ["full", "fractional", *(name for name, offered in extra.items() if offered)]


RECEIVERS = {
    "mr": Receiver(mr.at_power, max_min=mr.at_max_min, coupling=mr.coupling),
    "mr_lsfd": Receiver(mr_lsfd.at_power, lsfd.working_bytes, max_min=mr_lsfd.at_max_min),
    "mr_lsfd_partial": Receiver(partial(mr_lsfd.at_power, partial=True), lsfd.working_bytes),
    "local_mmse": Receiver(local_mmse.at_power, local_mmse.working_bytes, sampled=True),
    "local_mmse_partial": Receiver(
        partial(local_mmse.at_power, partial=True), local_mmse.working_bytes, sampled=True
    ),
    "mmse": Receiver(mmse.at_power, mmse.working_bytes, sampled=True),
    "mmse_partial": Receiver(
        partial(mmse.at_power, partial=True), mmse.working_bytes, sampled=True
    ),
}
