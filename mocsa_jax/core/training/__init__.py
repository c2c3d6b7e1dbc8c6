"""Trained runs: the front as one curve through the variables, which gradient steps bend into place.

Crossover and mutation gain nothing among thousands of weights, and under noise they select luck.
So `curve` ties the members to a few knots, `goals` and `constraints` say what each member should
lower, `steps` moves the knots, and `generation` offers the averaged curve to the bank.
"""
