"""Work on per-tile and per-label arrays, which stays on the CPU whatever the backend."""
