"""A training run: its settings, its validation and its folder."""
