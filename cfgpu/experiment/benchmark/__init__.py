"""Time the paper's comparison, stage by stage, against plain NumPy and the hardware."""
