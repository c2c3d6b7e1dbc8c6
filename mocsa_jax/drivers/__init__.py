"""Advancing a solver: compiled on devices, as one pure function, or by ask and tell."""
