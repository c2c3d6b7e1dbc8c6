"""Advancing a black box: the host chooses what to evaluate, and compiled programs keep the bank."""
