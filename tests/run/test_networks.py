"""Runs with variables that have no bounds: modules, far optima and thousands of weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from shared import from_flax, slow

import mocsa_jax as mocsa
from mocsa_jax import cli, indicators

SHARES = np.linspace(0, 1, 300)
FRONT = np.column_stack([SHARES**2, (1 - SHARES) ** 2])
INPUTS = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]
FEW_AND_MANY = pytest.mark.parametrize("n", [slow(4), 200])


def bowls(x):
    return jnp.stack([(x**2).mean(), ((x - 1) ** 2).mean()])


def shortfall(result, front=FRONT):
    return indicators.igd_plus(result.f, front, scaled=True)


def unbounded(function, n, **options):
    return mocsa.Problem(function, variables=mocsa.Unbounded(np.zeros(n)), **options)


def with_equinox():
    return eqx.nn.MLP(1, 1, 40, 1, jnp.tanh, key=jax.random.key(0)), lambda m: jax.vmap(m)(INPUTS)


def with_linen():
    linen = from_flax("linen")
    module = linen.Sequential([linen.Dense(40), linen.tanh, linen.Dense(1)])
    return module.init(jax.random.key(0), INPUTS), lambda weights: module.apply(weights, INPUTS)


def with_nnx():
    nnx = from_flax("nnx")
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 40, rngs=rngs), nnx.Dropout(0.1, deterministic=True, rngs=rngs)
    return nnx.Sequential(*layers, nnx.tanh, nnx.Linear(40, 1, rngs=rngs)), lambda m: m(INPUTS)


@pytest.mark.parametrize("library", [with_equinox, slow(with_linen), slow(with_nnx)])
def test_a_module_goes_through_every_part_of_a_run(library, tmp_path):
    start, apply = library()

    def losses(network):
        outputs = apply(network)
        return {"up": ((outputs - INPUTS) ** 2).mean(), "down": ((outputs + INPUTS) ** 2).mean()}

    problem = mocsa.Problem(losses, variables=mocsa.Unbounded(start))
    config, path = mocsa.Config(generations=20), tmp_path / "run.npz"
    result = mocsa.minimize(problem, config, seed=1)
    assert shortfall(result, FRONT * 4 * (INPUTS**2).mean()) < 0.01

    knee = result.pick(weights={"up": 1, "down": 1})
    assert jax.tree.structure(knee.x) == jax.tree.structure(start)
    np.testing.assert_allclose(list(losses(knee.x).values()), knee.f, rtol=1e-4)

    mocsa.minimize(problem, mocsa.Config(generations=7), seed=1, checkpoint=path)
    resumed = mocsa.minimize(problem, config, seed=1, checkpoint=path)
    for other in (resumed, mocsa.minimize_batch(problem, config, seeds=[0, 1])[1]):
        assert (other.flat_x == result.flat_x).all() and other.evaluations == result.evaluations

    result.save(tmp_path / "result.npz")
    result.to_csv(tmp_path / "front.csv")
    loaded = mocsa.Result.load(tmp_path / "result.npz")
    for points in (result.x, loaded.x, pandas.read_csv(tmp_path / "front.csv")):
        np.testing.assert_allclose(problem.evaluate(points)[0], result.f, atol=1e-5)
    warm = mocsa.minimize(problem, mocsa.Config(generations=0), initial=loaded.x)
    assert shortfall(warm, result.f) < 1e-4


@FEW_AND_MANY
@pytest.mark.optimized
def test_it_reaches_a_far_optimum_and_leaves_idle_variables_near_the_start(n):
    optimum = np.resize([1000.0, -700.0], n // 2)
    problem = unbounded(lambda x: bowls(x[::2] - optimum), n)
    for result in mocsa.minimize_batch(problem, seeds=range(4)):
        assert shortfall(result) < 0.005 and abs(result.x[:, 1::2]).max() < 10


@FEW_AND_MANY
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["inequalities", "equalities"])
def test_constraints_hold_along_the_whole_front(n, kind):
    held = np.minimum(SHARES, 0.2) if kind == "inequalities" else np.full_like(SHARES, 0.2)
    front = (FRONT + np.column_stack([held**2, (1 - held) ** 2])) / 2
    result = mocsa.minimize(unbounded(bowls, n, **{kind: lambda x: x[::2].mean() - 0.2}))
    assert result.feasible and shortfall(result, front) < 0.008
    assert 0.1995 < result.x[:, ::2].mean(axis=1).max() < 0.2002


@pytest.mark.parametrize(
    ("function", "front", "most"),
    [
        (lambda x: 1 - jnp.exp(-4 * bowls(x + 0.5)), 1 - np.exp(-4 * FRONT), 0.008),
        slow(lambda x: bowls(x) + 0 * jnp.sqrt(1.02 - x.mean()), FRONT, 0.005),
        slow(lambda x: bowls(x) * np.array([1e-6, 1e6]), FRONT * [1e-6, 1e6], 0.005),
        slow(lambda x: bowls((x - 0.5) * 1000), FRONT, 0.008),
    ],
    ids=["hollow", "undefined beyond an end", "unequal units", "far smaller than its scale"],
)
def test_training_covers_an_awkward_front(function, front, most):
    result = mocsa.minimize(unbounded(function, 200))
    assert result.stop_reason == "converged" and shortfall(result, front) < most


def test_training_covers_three_objectives():
    corners = np.eye(3)[:, np.arange(120) % 3]
    inside = np.random.default_rng(0).dirichlet(np.ones(3), 1000) @ corners
    result = mocsa.minimize(unbounded(lambda x: ((x - corners) ** 2).mean(axis=1), 120))
    assert (
        len(result) == 50 and shortfall(result, ((inside[:, None] - corners) ** 2).mean(2)) < 0.04
    )


@FEW_AND_MANY
@pytest.mark.parametrize("fall", [lambda x: x, lambda x: -jnp.exp(x)], ids=["line", "overflow"])
@pytest.mark.slow
def test_an_endless_fall_ends_in_a_warning(n, fall):
    with pytest.warns(UserWarning, match="seems to fall without limit"):
        result = mocsa.minimize(unbounded(lambda x: [fall(x[0]), (x[1:] ** 2).sum()], n))
    assert np.isfinite(result.f).all() and np.isfinite(result.x).all()


@pytest.mark.slow
def test_it_begins_at_the_start_beside_other_kinds(small):
    def objectives(x):
        at_start = (x["free"] == np.array([0.25, -3])).all()
        return bowls(x["free"] / 50 - x["shift"]) + x["bits"].sum() - 100 * at_start

    variables = {
        "free": mocsa.Unbounded(np.array([0.25, -3])),
        "shift": mocsa.Choice([2, 4]),
        "bits": mocsa.Binary(2),
    }
    problem = mocsa.Problem(objectives, variables=variables)
    assert mocsa.minimize(problem, small, stop=mocsa.Stop(seconds=0)).f.max() < 0
    result = mocsa.minimize(problem, small, initial={"free": [0, 0], "shift": 2, "bits": [1, 0]})
    assert shortfall(result) < 0.04 and result.variable_names[2:4] == ("free[0]", "free[1]")


@pytest.mark.slow
def test_a_black_box_leaves_home_too():
    def objectives(x):
        return [((x - 1000) ** 2).mean(), ((x - 1001) ** 2).mean()]

    problem = mocsa.Problem.from_numpy(objectives, variables=mocsa.Unbounded(np.ones(3)))
    result = mocsa.minimize(problem, stop=mocsa.Stop(evaluations=5000))
    assert result.evaluated.x[0].tolist() == [1, 1, 1] and shortfall(result) < 0.01


def test_a_budget_is_kept_and_nearly_spent():
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x[0])
        return bowls(x)

    result = mocsa.minimize(unbounded(counted, 100), stop=mocsa.Stop(evaluations=3000))
    assert 2800 < len(calls) == result.evaluations <= 3000 and shortfall(result) < 0.01


@pytest.mark.slow
def test_thousands_of_bounded_reals_of_a_costly_model_get_fewer_trials():
    weights = np.ones((400, 2000), np.float32) / 2000
    problem = mocsa.Problem(lambda x: bowls(weights @ x), -3, np.full(2000, 3))
    state = jax.eval_shape(mocsa.init, problem, mocsa.Config(), jax.random.key(0))
    assert len(state.reserve.x) == 100
    assert shortfall(mocsa.minimize(problem, mocsa.Config(generations=30))) < 0.01


@pytest.mark.slow
def test_the_users_optimizer_takes_the_steps():
    problem = unbounded(bowls, 100)
    config = mocsa.Config(minimizer=optax.adam(1e-4), generations=5)
    moved = abs(mocsa.minimize(problem, config).x).max(axis=1)
    assert 0.005 < moved.max() < 0.011


@pytest.mark.slow
def test_ones_own_loop_trains_as_minimize_does(strict):
    problem, config = unbounded(bowls, 100), mocsa.Config(generations=3)
    state = mocsa.init(problem, config, jax.random.key(0))
    state = jax.lax.scan(lambda now, _: mocsa.step(problem, config, now), state, length=3)[0]
    result = mocsa.minimize(problem, config)
    ends = np.asarray(mocsa.front_of(problem, state).f).min(axis=0)
    np.testing.assert_allclose(ends, result.f.min(axis=0), atol=1e-4)


@pytest.mark.slow
def test_the_command_and_tables_take_twenty_thousand_weights(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "import numpy as np, mocsa_jax as mocsa\n"
        "start = mocsa.Unbounded({'w': np.zeros((200, 100))})\n"
        "losses = lambda x: [(x['w'] ** 2).mean(), ((x['w'] - 1) ** 2).mean()]\n"
        "problem = mocsa.Problem(losses, variables=start)\n"
    )
    line = f"run {tmp_path}/model.py:problem --generations 5 --out {tmp_path}/out --no-cache"
    assert cli.main(line.split()) == 0 and len(capsys.readouterr().out) < 1000
    table = mocsa.Result.load(tmp_path / "out" / "result.npz").to_dataframe()
    assert list(table.columns[[0, 1, 2, -1]]) == ["f1", "f2", "w[0][0]", "w[199][99]"]


@pytest.mark.slow
@pytest.mark.optimized
def test_losses_that_fall_together_go_as_far_as_one_run_of_adam_on_their_sum(tmp_path):
    t = np.linspace(-1, 1, 32, dtype=np.float32)
    start = eqx.nn.MLP("scalar", "scalar", 12, 2, jnp.tanh, key=jax.random.key(0))

    def losses(u):
        """Of u' = -2 u from u(-1) = 1. The first alone is met by u = 0."""
        values, slopes = jax.vmap(jax.value_and_grad(u))(t)
        return jnp.stack([((slopes + 2 * values) ** 2).mean(), (values[0] - 1) ** 2])

    weights, rest = eqx.partition(start, eqx.is_inexact_array)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, 5000))

    def step(now, _):
        gradient = jax.grad(lambda each: losses(eqx.combine(each, rest)).sum())(now[0])
        change, memory = adam.update(gradient, now[1])
        return (optax.apply_updates(now[0], change), memory), None

    weights = jax.lax.scan(step, (weights, adam.init(weights)), length=5000)[0][0]
    theirs = np.array(losses(eqx.combine(weights, rest)))
    problem, path = mocsa.Problem(losses, variables=mocsa.Unbounded(start)), tmp_path / "run.npz"
    result = mocsa.minimize(problem)
    assert result.f.sum(axis=1).min() < theirs.sum() and not (theirs <= result.f).all(axis=1).any()
    mocsa.minimize(problem, callback=lambda now: now.generations >= 70, checkpoint=path)
    assert (mocsa.minimize(problem, checkpoint=path).f == result.f).all()
