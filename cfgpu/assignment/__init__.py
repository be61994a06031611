"""Who gets which pilot: searches, repulsions, baselines and exact solvers."""
