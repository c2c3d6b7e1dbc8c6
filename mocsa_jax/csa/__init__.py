"""MOCSA as Sim, Lee and Lee published it, with none of our refinements. Read it in this order:

- `algorithm.py` is Algorithm 1: seeds, trials, Minimize and the annealing of D_cut.
- `fitness.py` is dominance, n, m and d12, and Algorithm 2.
- `update.py` is Algorithms 3 and 4, with the reserve.

The paper's *seeds* are called parents here, since a seed is also that of the random numbers.
"""
