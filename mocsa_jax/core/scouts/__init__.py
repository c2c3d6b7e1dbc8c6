"""Scouts: searches that each keep one goal and their own best point over many generations.

The bank forgets whatever is dominated, and with it every basin that is slow to pay. A scout goes on
as long as it improves. In an `outing`, between two generations, each gets one of the `missions` if
it has none, runs the minimizer and `climbing`, and comes up for `review`. In every generation it
also does some `probing`, and its best point joins the trials.
"""
