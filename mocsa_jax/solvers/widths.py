"""A run's *width*: how many evaluations it aims to make in each call of the functions.

On an accelerator the cost of a run is its calls of the functions, one after another. A wide run
spends more evaluations to make fewer calls. A width of 1 stands for the plans of a CPU.
"""

from mocsa_jax.local.curvature import PAIRS
from mocsa_jax.model.evaluation import Model

NARROWEST = 128  # The usual 32 scouts with four step lengths each. Less would buy nothing.
WIDEST_USUAL = 4096  # Beyond it, our own work on the points of a cheap function begins to tell.
WIDEST = 2**16  # Some of our own work goes by the square of the width.
# Above this work the usual width falls by its square root. A dearer function fills the device with
# fewer points, but it also has more steps in a row, which take their time however few those are.
WORK_AT_FULL_WIDTH = 5e4
FEWEST_CALLS = 1000  # That a budget must pay for. With fewer, evaluations are what is scarce.
MOST_ENTRIES = 3e7  # Of all points' Jacobians and curvature pairs, which then take half a gigabyte.


def usual(model: Model, platform: str, seeds: int) -> int:
    """That of each of so many `seeds`, which share one device.

    A function that calls back into Python runs on the host, whatever the device.
    """
    if platform == "cpu" or any(function.uses_host for function in model.functions):
        return 1
    share = (WORK_AT_FULL_WIDTH / max(model.work, WORK_AT_FULL_WIDTH)) ** 0.5
    return int(share * WIDEST_USUAL / seeds)


def usable(model: Model, width: int, budget: int | None) -> int:
    """As much of a `width` as memory and a `budget` of evaluations allow; 1 if that is little."""
    entries_of_a_point = model.space.size * (model.sizes.total + PAIRS)
    width = min(width, WIDEST, int(MOST_ENTRIES / entries_of_a_point))
    if budget is not None:
        width = min(width, budget // FEWEST_CALLS)
    return width if width >= NARROWEST else 1
