"""A cooling fin, computed by an external program: workers, failed runs, a timeout and a checkpoint.

Stop it at any moment and start it again: it goes on where it was.
"""

import argparse
import json
import subprocess
import sys

import mocsa_jax as mocsa

# Stands in for your solver. It reads a design, and writes its results or exits with an error.
SOLVER = """
import json, math, sys
fin = json.load(sys.stdin)
if fin["length"] > 400 * fin["thickness"]:
    sys.exit("the mesh is too slender")
decay = math.sqrt(2 * 40 / (200 * fin["thickness"]))
efficiency = math.tanh(decay * fin["length"]) / (decay * fin["length"])
heat = 2 * 40 * fin["length"] * 60 * efficiency
json.dump([2700 * fin["length"] * fin["thickness"], heat, efficiency], sys.stdout)
"""


def simulate(fin):
    design = json.dumps({name: float(value) for name, value in fin.items()})
    command = [sys.executable, "-S", "-c", SOLVER]
    done = subprocess.run(command, input=design, capture_output=True, text=True)
    if done.returncode:
        return None
    mass, heat, efficiency = json.loads(done.stdout)
    return {
        "objectives": [mass, heat],
        "inequalities": 0.6 - efficiency,
        "extras": {"efficiency": efficiency},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=300)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--checkpoint", default="results/fin.npz")
    options = parser.parse_args()

    problem = mocsa.Problem.from_numpy(
        simulate,
        lower={"length": 0.005, "thickness": 0.0002},
        upper={"length": 0.2, "thickness": 0.005},
        maximize=[False, True],
        timeout=60,
        objective_names=["mass, kg/m", "heat, W/m"],
    )
    stop = mocsa.Stop(evaluations=options.evaluations)
    result = mocsa.minimize(
        problem, stop=stop, workers=options.workers, checkpoint=options.checkpoint
    )
    knee = result.pick()
    print(result)
    print(f"The knee: {knee.x}, efficiency {result.extras['efficiency'][knee.row]:.2f}")
