"""What several stages need to know of the noise: its level, its size at each width, its limits, and S/N thresholds."""
