"""The host side of a run: compiled chunks, batches, stopping and checkpoints."""
