"""A portfolio whose weights sum to one, solved again for new data without compiling."""

import argparse
import time

import numpy as np

import mocsa_jax as mocsa

ASSETS = 60


def market(seed):
    """Made-up yearly returns and covariances, from five common factors."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.08, (ASSETS, 5))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, ASSETS))
    return {"returns": rng.uniform(0.02, 0.15, ASSETS), "covariance": covariance}


def objectives(weights, data):
    return [(weights @ data["covariance"] @ weights) ** 0.5, weights @ data["returns"]]


problem = mocsa.Problem(
    objectives,
    lower=0,
    upper=np.ones(ASSETS),
    equalities=lambda weights, data: weights.sum() - 1,
    maximize=[False, True],
    args=market(0),
    objective_names=["volatility", "return"],
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--plot", default="portfolio.png")
    options = parser.parse_args()

    config, results = mocsa.Config(generations=options.generations), {}
    for seed in range(3):
        start = time.perf_counter()
        results[f"market {seed}"] = mocsa.minimize(problem.with_args(market(seed)), config)
        print(f"market {seed}: {time.perf_counter() - start:.1f} s")
    mocsa.plots.fronts(results.values(), labels=results).figure.savefig(options.plot)
