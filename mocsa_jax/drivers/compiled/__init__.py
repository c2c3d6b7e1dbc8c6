"""Advancing a JAX problem from the host: its place on devices, and its compiled programs."""
