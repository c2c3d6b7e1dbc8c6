"""What a run carries: sets of solutions, the state of a solver, and the record on the host."""
