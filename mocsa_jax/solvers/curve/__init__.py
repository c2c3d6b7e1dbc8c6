"""Trained runs: the front as one curve through the variables, which gradient steps bend into place.

Among thousands of weights mutation is far slower than a gradient, and under noise it selects luck.
So `curve` ties the members to a few knots, `steps` moves the knots, and `solver` offers
the averaged curve to the bank. `audit` finds the gradients that fail, and `evolution` then takes
the steps without them.
"""
