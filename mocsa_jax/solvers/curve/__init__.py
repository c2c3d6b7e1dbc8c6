"""Trained runs: the front as one curve through the variables, which gradient steps bend into place.

Crossover and mutation gain nothing among thousands of weights, and under noise they select luck.
So `curve` ties the members to a few knots, `steps` moves the knots, and `solver` offers
the averaged curve to the bank. `audit` finds the gradients that fail, and `evolution` then takes
the steps without them.
"""
