"""The repulsion network, its objectives and its training."""
