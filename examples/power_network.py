"""Train a power-control network through the differentiable SINR, for proportional fairness."""

import torch
from torch import Tensor, nn

import cfgpu

SYSTEM = cfgpu.System(pilots=5)


class PowerControl(nn.Module):
    """Each user's share of its power, from its gains and the load on its APs."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 1), nn.Sigmoid())

    def forward(self, gain: Tensor) -> Tensor:
        snr = gain * SYSTEM.data_power_w / SYSTEM.noise_w
        load_at_its_aps = (snr * snr.sum(2, keepdim=True)).sum(1) / snr.sum(1)
        levels = torch.stack([snr.sum(1), snr.amax(1), load_at_its_aps], 2).log1p()
        return self.layers(levels / 2 - 2).squeeze(2)


def fair_mbps(network: PowerControl | None, drops: cfgpu.Drops) -> Tensor:
    """The geometric mean of the throughputs. Without a network, all send at full power."""
    power = "full" if network is None else network(drops.gain)
    pilots = cfgpu.assign("repulsive", drops, SYSTEM)
    return cfgpu.evaluate(drops, pilots, SYSTEM, power=power).throughput.log().mean().exp() / 1e6


def main(steps: int = 300) -> tuple[float, float]:
    """Return that mean at full power and with the network, on drops that it never saw."""
    torch.manual_seed(0)
    network = PowerControl()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02, maximize=True)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        fair_mbps(network, cfgpu.sample_drops(32, aps=50, users=20, seed=step)).backward()
        optimizer.step()
    unseen = cfgpu.sample_drops(1000, aps=50, users=20, seed=0)
    with torch.no_grad():
        return float(fair_mbps(None, unseen)), float(fair_mbps(network, unseen))


if __name__ == "__main__":
    print("At full power: {:.2f} Mbit/s. With the network: {:.2f} Mbit/s.".format(*main()))
