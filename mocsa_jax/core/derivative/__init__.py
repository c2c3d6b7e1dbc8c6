"""How a front moves when the problem's `args` change. No generation is differentiated.

`rule.py` differentiates the values at each solution with its x held fixed, and `motion.py` turns
that into the solution's move, in these steps:

1. `polishing.py` brings the solutions of a cheap problem right onto the front.
2. `surroundings.py` takes their slopes, and finds the constraints and bounds that are near.
3. `following.py` adds the least move of x that keeps to those. By the optimality conditions, that
   makes the front's speed along its normal right.
4. `sliding.py` moves each solution along the front as well, so that it keeps its normal. The least
   weighted sum is then right also for weights that fall between two solutions.

Objectives are measured in the front's ranges, and variables in the unit box.
"""
