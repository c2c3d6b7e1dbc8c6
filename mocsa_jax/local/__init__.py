"""Local minimizers: each improves one trial solution, and runs under `vmap`."""
