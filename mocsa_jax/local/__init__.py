"""Local minimizers: each improves one point for one goal, and runs under `vmap`."""
