"""The algorithm in pure JAX, a module for each idea of the paper."""
