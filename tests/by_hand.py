"""The model for one drop, written out in NumPy with no code from cfgpu."""

import itertools

import numpy as np
import torch

import cfgpu

NOISE_W = 20e6 * 1.381e-23 * 290 * 10**0.9
RHO = 0.1 / NOISE_W


def small_drops(count=4, aps=12, users=7, **options):
    """Dense enough for contamination to matter."""
    settings = {"side_m": 400.0, "dtype": torch.float64, "seed": 3} | options
    return cfgpu.sample_drops(count, aps=aps, users=users, **settings)


def scalar_sinr(beta, labels, tau, eta):
    """The paper's formula, sum by sum."""
    aps, users = range(len(beta)), range(len(labels))
    root = (tau * RHO) ** 0.5
    result = []
    for k in users:
        mates = [j for j in users if labels[j] == labels[k]]
        c = [root * beta[m][k] / (tau * RHO * sum(beta[m][j] for j in mates) + 1) for m in aps]
        gamma = [root * beta[m][k] * c[m] for m in aps]
        coherent = sum(
            eta[j] * sum(gamma[m] * beta[m][j] / beta[m][k] for m in aps) ** 2
            for j in mates
            if j != k
        )
        rest = sum(eta[j] * gamma[m] * beta[m][j] for j in users for m in aps)
        result.append(RHO * eta[k] * sum(gamma) ** 2 / (RHO * (coherent + rest) + sum(gamma)))
    return np.array(result)


def coupling(beta, labels, tau):
    snr, same = RHO * beta, np.equal.outer(labels, labels)
    gamma = tau * snr**2 / (tau * snr @ same + 1)
    total = gamma.sum(0)
    coherent = ((gamma / snr).T @ snr) ** 2 * (same ^ np.eye(len(labels), dtype=bool))
    return (coherent + gamma.T @ snr) / total[:, None] ** 2, 1 / total


def full_power_rates(beta, labels, tau):
    matrix, noise = coupling(beta, labels, tau)
    return np.log1p(1 / (matrix.sum(1) + noise))


def common_sinr(beta, labels, tau):
    """One over the greatest Perron root, over the choice of the user at full power."""
    matrix, noise = coupling(beta, labels, tau)
    every = matrix + noise[None, :, None] * np.eye(len(noise))[:, None, :]
    return 1 / np.abs(np.linalg.eigvals(every)).max()


def partitions(users, groups):
    """Each partition once, as labels in order of first use."""
    for labels in itertools.product(range(groups), repeat=users):
        if all(label <= max(labels[:i], default=-1) + 1 for i, label in enumerate(labels)):
            yield np.array(labels)


def is_balanced(labels, groups):
    return np.ptp(np.bincount(np.asarray(labels), minlength=groups)) <= 1


def within_groups(scores, labels):
    return np.triu(scores * np.equal.outer(labels, labels), 1).sum()


def swaps(labels):
    for k, j in itertools.combinations(range(len(labels)), 2):
        if labels[k] != labels[j]:
            swapped = labels.copy()
            swapped[[k, j]] = labels[[j, k]]
            yield swapped


def moved(labels, user, pilot):
    return np.where(np.arange(len(labels)) == user, pilot, labels)


def distances(here, there, wrap_m):
    """To the nearest of the nine periodic images."""
    shifts = np.array(list(itertools.product([-wrap_m, 0, wrap_m], repeat=2)))
    return np.linalg.norm(here[:, None, None] - there[None, :, None] - shifts, axis=-1).min(-1)


def same_groups(one, other):
    return (np.equal.outer(one, one) == np.equal.outer(other, other)).all()


def is_reliably_positive(differences):
    """Whether their mean is two standard errors above zero."""
    values = np.asarray(differences)
    return values.mean() > 2 * values.std(ddof=1) / len(values) ** 0.5
