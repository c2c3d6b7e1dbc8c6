"""Advancing a black box: the host chooses what to evaluate, and compiled stages keep the bank."""
