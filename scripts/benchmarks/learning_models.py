"""Networks and noisy models, each with the sweep's own length and three learning rates to try.

The data sets come with packages: the 1996 American National Election Study (public domain) with
statsmodels, and the UCI optical digits (Alpaydin and Kaynak, CC BY 4.0) with scikit-learn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen, nnx
from jax import Array


class Learner(NamedTuple):
    """`losses` takes a key if the model is noisy, and returns two objectives and any inequality.

    Attributes:
        start: the initial variables for a seed.
        truth: a network's losses on unseen data; a noisy model's expected values.
    """

    start: Callable[[int], Any]
    losses: Callable[..., Array]
    truth: Callable[[Any], Array]
    steps: int
    rates: tuple[float, float, float] = (0.003, 0.01, 0.03)
    noisy: bool = False
    bounds: tuple[float, float] | None = None


def standardized(table: np.ndarray) -> np.ndarray:
    return ((table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-6)).astype(np.float32)


def halves(*arrays: np.ndarray, seen: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    order = np.random.default_rng(0).permutation(len(arrays[0]))
    return [each[order[:seen]] for each in arrays], [each[order[seen:]] for each in arrays]


def fair_votes() -> Learner:
    """An Equinox classifier of 301 weights predicts votes, against parity between income groups."""
    from statsmodels.datasets import anes96

    survey = anes96.load_pandas().data
    features = standardized(survey.drop(columns=["vote", "popul", "PID"]).to_numpy())
    is_rich = (survey["income"] > survey["income"].median()).to_numpy()
    seen, unseen = halves(features, survey["vote"].to_numpy(np.float32), is_rich, seen=640)

    def on(data: list[np.ndarray], network: eqx.nn.MLP) -> Array:
        x, votes, group = data
        logits = jax.vmap(network)(x)
        gap = jax.nn.sigmoid(logits) @ (group / group.sum() - ~group / (~group).sum())
        return jnp.stack([optax.sigmoid_binary_cross_entropy(logits, votes).mean(), gap**2])

    def start(seed: int) -> eqx.nn.MLP:
        return eqx.nn.MLP(8, "scalar", 30, 1, jnp.tanh, key=jax.random.key(seed))

    return Learner(start, lambda net: on(seen, net), lambda net: on(unseen, net), steps=300)


class Perceptron(linen.Module):
    widths: tuple[int, ...]

    @linen.compact
    def __call__(self, x: Array) -> Array:
        for width in self.widths[:-1]:
            x = linen.tanh(linen.Dense(width)(x))
        return linen.Dense(self.widths[-1])(x)


def two_teachers() -> Learner:
    """A Flax linen network of 4,801 weights imitates two teachers that partly disagree."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2560, 8)).astype(np.float32)
    shared, *own = (np.tanh(x @ rng.normal(size=(8, 6)) / 2) @ rng.normal(size=6) for _ in range(3))
    targets = standardized(np.column_stack([shared + each for each in own]))
    seen, unseen = halves(x, targets, seen=512)
    network = Perceptron((64, 64, 1))

    def on(data: list[np.ndarray], weights: Any) -> Array:
        return ((network.apply(weights, data[0]) - data[1]) ** 2).mean(axis=0)

    def start(seed: int) -> Any:
        return network.init(jax.random.key(seed), x[:1])

    rates = (0.001, 0.003, 0.01)
    return Learner(start, lambda w: on(seen, w), lambda w: on(unseen, w), 300, rates)


def digit_images() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return (images / 16).astype(np.float32), labels


def restoring(width: int = 170) -> Learner:
    """A Flax nnx network of 51,064 weights both sharpens and blurs images of digits."""
    images = digit_images()[0]
    square = images.reshape(-1, 8, 8)
    blurred = sum(np.roll(square, shift, axis) for shift in (-1, 1) for axis in (1, 2)) / 4
    seen, unseen = halves(images, blurred.reshape(-1, 64), images**2, seen=256)

    def on(data: list[np.ndarray], network: nnx.Sequential) -> Array:
        output = network(data[0])
        return jnp.stack([((output - target) ** 2).mean() for target in data[1:]])

    def start(seed: int) -> nnx.Sequential:
        rngs = nnx.Rngs(seed)
        first, second = nnx.Linear(64, width, rngs=rngs), nnx.Linear(width, width, rngs=rngs)
        return nnx.Sequential(first, nnx.relu, second, nnx.relu, nnx.Linear(width, 64, rngs=rngs))

    rates = (0.001, 0.003, 0.01)
    return Learner(start, lambda net: on(seen, net), lambda net: on(unseen, net), 300, rates)


def portfolio(assets: int = 30, draws: int = 128) -> Learner:
    """Loss against spread of the returns, with the shares as a softmax."""
    rng = np.random.default_rng(0)
    gain = rng.uniform(0.02, 0.12, assets).astype(np.float32)
    exposure = (rng.normal(size=(4, assets)) * gain * 0.8).astype(np.float32)
    own_risk = (0.05 + 2 * gain * rng.uniform(0.5, 1.5, assets)).astype(np.float32)

    def losses(x: Array, key: Array) -> Array:
        shocks = jax.random.normal(key, (draws, 4 + assets))
        returns = (gain + shocks[:, :4] @ exposure + shocks[:, 4:] * own_risk) @ jax.nn.softmax(x)
        return jnp.stack([-returns.mean(), returns.var(ddof=1)])

    def truth(x: Array) -> Array:
        shares = jax.nn.softmax(x)
        variance = ((exposure @ shares) ** 2).sum() + ((own_risk * shares) ** 2).sum()
        return jnp.stack([-gain @ shares, variance])

    start = np.zeros(assets, np.float32)
    return Learner(lambda _: start, losses, truth, 1000, (0.01, 0.03, 0.1), noisy=True)


def stocking(products: int = 12, draws: int = 16) -> Learner:
    """Unsold stock against lost sales, with a limit on the expected space that leftovers take."""
    rng = np.random.default_rng(0)
    mean, spread = rng.uniform(0.3, 0.6, products), rng.uniform(0.05, 0.2, products)
    waste, margin, volume = rng.uniform(0.2, 2, (3, products))

    def values(left_over: Array, short: Array) -> Array:
        return jnp.stack([left_over @ waste, short @ margin, left_over @ volume - 0.7])

    def losses(stock: Array, key: Array) -> Array:
        surplus = stock - mean - spread * jax.random.normal(key, (draws, products))
        return values(jax.nn.relu(surplus).mean(axis=0), jax.nn.relu(-surplus).mean(axis=0))

    def truth(stock: Array) -> Array:
        z = (stock - mean) / spread
        left_over = spread * (z * jax.scipy.stats.norm.cdf(z) + jax.scipy.stats.norm.pdf(z))
        return values(left_over, left_over - (stock - mean))

    start = np.full(products, 0.5, np.float32)
    return Learner(lambda _: start, losses, truth, 500, noisy=True, bounds=(0, 1))


def minibatches(size: int = 32) -> Learner:
    """A network of 1,210 weights classifies digits: the loss on upright against transposed ones."""
    images, labels = digit_images()
    transposed = images.reshape(-1, 8, 8).swapaxes(1, 2).reshape(-1, 64)
    images, transposed, labels = map(jnp.asarray, (images, transposed, labels))
    network = Perceptron((16, 10))

    def on(rows: Array, weights: Any) -> Array:
        logits = [network.apply(weights, each[rows]) for each in (images, transposed)]
        entropy = optax.softmax_cross_entropy_with_integer_labels
        return jnp.stack([entropy(each, labels[rows]).mean() for each in logits])

    def losses(weights: Any, key: Array) -> Array:
        return on(jax.random.randint(key, (size,), 0, len(labels)), weights)

    def start(seed: int) -> Any:
        return network.init(jax.random.key(seed), images[:1])

    return Learner(start, losses, lambda w: on(np.arange(len(labels)), w), 1000, noisy=True)


NETWORKS = {"fair_votes": fair_votes, "two_teachers": two_teachers, "restoring": restoring}
NOISY = {"portfolio": portfolio, "stocking": stocking, "minibatches": minibatches}
