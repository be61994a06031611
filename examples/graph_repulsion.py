"""Train a graph network of your own as the repulsion, from random weights."""

import torch
from torch import Tensor, nn

import cfgpu


class GraphRepulsion(nn.Module):
    """Users are the nodes. An edge holds how much two users' APs overlap."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.node = nn.Linear(1, width)
        self.edge = nn.Linear(1, width)
        self.update = nn.Linear(width, width)
        self.score = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, drops: cfgpu.Drops, system: cfgpu.System) -> Tensor:
        snr = drops.gain * system.data_power_w / system.noise_w
        direction = nn.functional.normalize(snr.sqrt(), dim=1)
        edge = self.edge(4 * (direction.mT @ direction)[..., None])
        node = self.node(snr.sum(1).log1p()[..., None] / 2 - 2)
        node = node + self.update((edge + node[:, None]).relu().mean(2))  # one round of messages
        return self.score((edge + node[:, :, None]).relu()).squeeze(3)


def main(steps: int = 600) -> tuple[float, float]:
    """Return the mean throughputs of `repulsive` and of the network, on drops it never saw."""
    torch.manual_seed(0)
    network = cfgpu.train(GraphRepulsion(), steps=steps, power="full", validation_drops=400)
    drops, system = cfgpu.sample_drops(500), cfgpu.System()

    def mean_mbps(repulsion: object) -> float:
        pilots = cfgpu.assign("repulsive", drops, system, repulsion=repulsion)
        return float(cfgpu.evaluate(drops, pilots, system, power="full").throughput.mean()) / 1e6

    def symmetric(drops: cfgpu.Drops, system: cfgpu.System) -> Tensor:
        scores = network(drops, system)
        return scores + scores.mT

    return mean_mbps("euclidean"), mean_mbps(symmetric)


if __name__ == "__main__":
    print("By distance: {:.2f} Mbit/s. By the network: {:.2f} Mbit/s.".format(*main()))
