"""What is known and kept of a run: its history, budget, stop rules, diagnosis and checkpoint."""
