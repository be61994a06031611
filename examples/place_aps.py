"""Move APs by gradient ascent, to raise the max-min throughput of users in two hot spots."""

import torch

import cfgpu

SIDE_M = 1000.0
HOT_SPOTS_M = torch.tensor([[250.0, 300.0], [700.0, 650.0]])
SYSTEM = cfgpu.System(pilots=4)


def throughput_mbps(ap_positions: torch.Tensor, drops: int, seed: int) -> torch.Tensor:
    """The mean over fresh users and shadowing. Gradients flow through everything but the pilots."""
    scatter = torch.randn(drops, 6, 2, 2, generator=torch.Generator().manual_seed(seed))
    users = (HOT_SPOTS_M + 100 * scatter).flatten(1, 2)
    network = cfgpu.drops_from_positions(ap_positions, users, propagation="umi", seed=seed)
    pilots = cfgpu.assign("repulsive", network, SYSTEM)
    return cfgpu.evaluate(network, pilots, SYSTEM).throughput.mean() / 1e6


def main(steps: int = 150) -> tuple[float, float]:
    """Return the throughput before and after, on drops that the optimiser never saw."""
    ap_positions = torch.cartesian_prod(*[(torch.arange(5) + 0.5) * SIDE_M / 5] * 2)
    before = float(throughput_mbps(ap_positions, 1000, seed=0))
    optimizer = torch.optim.Adam([ap_positions.requires_grad_()], lr=5.0, maximize=True)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        throughput_mbps(ap_positions, 64, seed=step).backward()
        optimizer.step()
    return before, float(throughput_mbps(ap_positions.detach(), 1000, seed=0))


if __name__ == "__main__":
    print("On a grid: {:.2f} Mbit/s. Optimised: {:.2f} Mbit/s.".format(*main()))
