"""Functions that JAX cannot trace: calling them, and reading what they return."""
