"""Advancing a JAX problem: its place on devices and hosts, its programs and its memory."""
