"""Uplink receivers. Each is one file, with one entry in `registry`."""
