"""Black boxes: the host chooses what to evaluate, and compiled stages keep the bank."""
