"""Turn a Sionna RT radio map or a DeepMIMO scenario into drops.

Save the result with `cfgpu.write_drops("site.npz", drops)`. Then `cfgpu sweep input=site.npz
users=40` draws 40 of its positions for each drop.
"""

from typing import Any

import numpy as np

import cfgpu


def from_sionna(scene: Any, radio_map: Any) -> cfgpu.Drops:
    """Each transmitter is an AP, and each cell that any of them reaches is a place for a user."""
    gain = radio_map.path_gain.numpy().reshape(len(scene.transmitters), -1)
    cells = radio_map.cell_centers.numpy().reshape(-1, 3)
    aps = np.array([tx.position.numpy().ravel() for tx in scene.transmitters.values()])
    covered = gain.max(0) > 0
    return cfgpu.Drops(
        gain[:, covered], aps[:, :2], cells[covered, :2], ap_names=list(scene.transmitters)
    )


def from_deepmimo(datasets: Any) -> cfgpu.Drops:
    """`datasets` has one entry for each base station, all on the same grid of receivers.

    A large-scale gain is the sum of the paths' powers. DeepMIMO's own `pathloss` adds their
    amplitudes, so it is not used. `power` is in dB for a 0 dB transmitter, and NaN for no path.
    """
    stations = [datasets[i] for i in range(len(datasets))]
    gain = np.array([np.nansum(10 ** (station.power / 10), axis=1) for station in stations])
    aps = np.array([np.ravel(station.tx_pos) for station in stations])
    covered = gain.max(0) > 0
    return cfgpu.Drops(gain[:, covered], aps[:, :2], stations[0].rx_pos[covered, :2])
