"""Policies that are judged by rollouts. Each is a small network, as a list of layers."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[tuple[Array, Array]]


class Task(NamedTuple):
    """`losses` takes the layers, and a key if the task is noisy. One call is one *rollout*.

    Attributes:
        widths: of the network, from the observation to the action.
        ideal, worst: for each loss. Hypervolumes are shares of the box between them.
    """

    widths: tuple[int, ...]
    losses: Callable[..., Array]
    ideal: tuple[float, ...]
    worst: tuple[float, ...]
    noisy: bool = False

    def start(self, seed: int) -> Layers:
        return initial_layers(self.widths, seed)


def initial_layers(widths: tuple[int, ...], seed: int) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        (jnp.float32(rng.normal(size=(a, b)) / a**0.5), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]


def respond(layers: Layers, observation: Array) -> Array:
    for matrix, bias in layers[:-1]:
        observation = jnp.tanh(observation @ matrix + bias)
    return observation @ layers[-1][0] + layers[-1][1]


def cart_pole(steps: int = 200, time_step: float = 0.02) -> Task:
    """Discrete actions, 323 weights: the share of time fallen against that of time pushing."""
    starts = np.float32([[0.5, 0, 0.1, 0], [-1, 0.3, -0.08, 0.2]])

    def rollout(layers: Layers, start: Array) -> Array:
        def advance(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            state, has_fallen = now
            _, speed, angle, turning = state
            action = respond(layers, state * np.float32([0.5, 1, 5, 1])).argmax() - 1
            sin, cos = jnp.sin(angle), jnp.cos(angle)
            push = (10 * action + 0.05 * turning**2 * sin) / 1.1
            swing = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
            rates = jnp.stack([speed, push - 0.05 * swing * cos / 1.1, turning, swing])
            state = jnp.where(has_fallen, state, state + time_step * rates)
            costs = jnp.float32(jnp.stack([has_fallen, (action != 0) & ~has_fallen]))
            return (state, has_fallen | (abs(state[0]) > 2.4) | (abs(state[2]) > 0.21)), costs

        return jax.lax.scan(advance, (start, False), length=steps)[1].mean(axis=0)

    def losses(layers: Layers) -> Array:
        return jax.vmap(rollout, in_axes=(None, 0))(layers, starts).mean(axis=0)

    return Task((4, 40, 3), losses, ideal=(0, 0), worst=(1, 0.5))


def crawler(steps: int = 150, time_step: float = 0.02) -> Task:
    """Contacts, 678 weights: four masses and six muscles move over ground with dry friction.

    The losses are the speed to the left, the muscles' effort, and the body's vertical speed.
    """
    corners = np.float32([[-0.5, 0], [0.5, 0], [0.3, 0.6], [-0.3, 0.6]])
    pairs = np.array(list(itertools.combinations(range(4), 2)))
    links = np.float32(np.eye(4)[pairs[:, 1]] - np.eye(4)[pairs[:, 0]])
    resting = np.linalg.norm(links @ corners, axis=1)

    def losses(layers: Layers) -> Array:
        def advance(now: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
            places, speeds = now
            clock = jnp.stack([jnp.sin(8 * time), jnp.cos(8 * time)])
            touches = jnp.float32(places[:, 1] <= 0)
            seen = jnp.concatenate([clock, touches, places[:, 1], speeds[:, 0] / 2])
            action = jnp.tanh(respond(layers, seen))
            spans = links @ places
            lengths = jnp.sqrt((spans**2).sum(axis=1) + 1e-6)
            along = spans / lengths[:, None]
            stretching = ((links @ speeds) * along).sum(axis=1)
            tension = 150 * (lengths - resting * (1 + 0.25 * action)) + 4 * stretching
            speeds += time_step * (np.float32([0, -9.8]) - links.T @ (tension[:, None] * along))
            # The ground stops a mass dead, and takes from its sliding up to 0.8 of that impulse.
            impulse = jnp.maximum(-places[:, 1] / time_step - speeds[:, 1], 0)
            friction = jnp.clip(speeds[:, 0], -0.8 * impulse, 0.8 * impulse)
            speeds += jnp.column_stack([-friction, impulse])
            body = speeds.mean(axis=0)
            costs = jnp.stack([-body[0], (action**2).mean(), abs(body[1])])
            return (places + time_step * speeds, speeds), costs

        times = time_step * np.arange(steps, dtype=np.float32)
        return jax.lax.scan(advance, (corners, np.zeros_like(corners)), times)[1].mean(axis=0)

    return Task((14, 32, 6), losses, ideal=(-4, 0, 0), worst=(0, 1, 1))


def pendulum(steps: int = 80, time_step: float = 0.075) -> Task:
    """Random starts, 1,217 weights: a weak motor swings it up. Its fall against its torque."""

    def losses(layers: Layers, key: Array) -> Array:
        def advance(now: Array, _: None) -> tuple[Array, Array]:
            angle, turning = now
            seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), turning / 4])
            torque = jnp.tanh(respond(layers, seen)[0])
            turning = jnp.clip(turning + time_step * (15 * jnp.sin(angle) + 6 * torque), -8, 8)
            costs = jnp.stack([(1 - jnp.cos(angle)) / 2, torque**2])
            return jnp.stack([angle + time_step * turning, turning]), costs

        start = jax.random.uniform(key, (2,), minval=-1) * np.float32([np.pi, 1])
        return jax.lax.scan(advance, start, length=steps)[1].mean(axis=0)

    return Task((3, 32, 32, 1), losses, ideal=(0, 0), worst=(0.7, 0.5), noisy=True)


def acrobot(steps: int = 150) -> Task:
    """gymnax's Acrobot-v1, 2,835 weights: the time until it swings up against that under torque."""
    import gymnax

    environment, settings = gymnax.make("Acrobot-v1")
    key = jax.random.key(0)
    start = environment.reset(key, settings)

    def losses(layers: Layers) -> Array:
        def advance(now: tuple, _: None) -> tuple[tuple, Array]:
            seen, state, is_up = now
            action = respond(layers, seen * np.float32([1, 1, 1, 1, 0.25, 0.25])).argmax()
            seen, state, _, ends, _ = environment.step_env(key, state, action, settings)
            costs = jnp.float32(jnp.stack([~is_up, (action != 1) & ~is_up]))
            return (seen, state, is_up | ends), costs

        return jax.lax.scan(advance, (*start, False), length=steps)[1].mean(axis=0)

    return Task((6, 48, 48, 3), losses, ideal=(0, 0), worst=(1, 1))


TASKS = {build.__name__: build for build in (cart_pole, crawler, pendulum, acrobot)}
