"""Parameters, presets and options, and the rules for their values."""
