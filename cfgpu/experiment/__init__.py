"""Sweeps, statistics, stored results and figures."""
