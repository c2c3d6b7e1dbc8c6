"""How a front moves when the problem's `args` change. No generation is differentiated.

1. `rule.py` differentiates the values at each solution, with its x held fixed.
2. `following.py` adds the least move of x that keeps to its active constraints. By the optimality
   conditions, that makes the front's speed along its normal right.
3. `sliding.py` moves each solution along the front as well, so that it keeps its normal. The least
   weighted sum is then right also for weights that fall between two solutions.

Objectives are measured in the front's ranges, and variables in the unit box.
"""
