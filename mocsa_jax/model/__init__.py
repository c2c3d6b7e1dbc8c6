"""What the user states: the problem, its space and its functions, checked once."""
