"""Our refinements of the algorithm in `csa/`.

`solver` says which step of the paper each of them replaces. `survival` chooses the survivors.
`scouts`, `missions`, `gaps` and `climbing` are the local search, and `adaptive` shares out the
evaluations where those are dear.
"""
