"""Our refinements of the algorithm in `csa/`.

`solver` says which step of the paper each of them replaces. `survival` chooses the survivors.
`scouts`, `missions`, `review`, `gaps` and `climbing` are the local search, and `minima` is the bank
that it hops from. `relaxed` crosses infeasible bands with no gradients. `adaptive` shares out the
evaluations where those are dear.
"""
