"""The shapes that stages hand to backends: tiles, boxes, kernels, apertures, and the profiles of sources."""
