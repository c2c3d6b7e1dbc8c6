"""Effort follows gain, where evaluations are dear: under a budget, or for a costly function.

Such a run is *paced*. It evaluates its trials in `blocks`, measures the `gains` of each source of
points, and after every round of ten generations sets the `pace` of each anew, within the `sizes`
that its plan has fixed.
"""
