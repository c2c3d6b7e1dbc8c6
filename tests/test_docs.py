"""The manual's examples, the example scripts and the benchmark scripts all run."""

import dataclasses
import functools
import operator
import os
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from shared import ROOT

import mocsa_jax as mocsa
from mocsa_jax import problems
from mocsa_jax.config import REFINEMENTS

PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
SLOW_PAGES = [
    "composing",
    "deciding",
    "devices",
    "networks",
    "problems",
    "pymoo",
    "running",
    "scales",
    "workers",
]
MARKS = {f"{name}.md": pytest.mark.slow for name in SLOW_PAGES}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    yield
    pyplot.close("all")


@pytest.fixture
def script(monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", line.split())
        runpy.run_path(str(ROOT / "scripts" / sys.argv[0]), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def brief_script(script, monkeypatch):
    """For a script whose figures are not checked. Its own settings get few generations."""
    monkeypatch.setattr(mocsa, "Config", functools.partial(mocsa.Config, generations=20))
    return script


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
        for page in PAGES
        if "```python" in PAGES[page]
    ],
)
def test_the_examples_of_a_page_run(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert any(isinstance(value, mocsa.Result | mocsa.Batch) for value in names.values())


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), (page.name, target)
            if heading:
                words = re.sub("[-`,]", " ", path.read_text("utf-8").lower()).split()
                assert f"# {heading.replace('-', ' ')}" in " ".join(words), (page.name, heading)


def test_the_files_that_the_pages_name_exist():
    folders = [ROOT, ROOT / "mocsa_jax", ROOT / "scripts" / "benchmarks"]
    named = {name for text in PAGES.values() for name in re.findall(r"`([a-z_/0-9]+\.py)\b", text)}
    assert len(named) > 40
    assert not [name for name in named if not any((each / name).exists() for each in folders)]


def test_every_setting_is_documented_with_its_default():
    api, algorithm = (PAGES[ROOT / "docs" / name] for name in ("api.md", "algorithm.md"))
    for field in dataclasses.fields(mocsa.Config):
        if field.name in REFINEMENTS:
            assert f"| `{field.name}` |" in algorithm
        elif not field.name.startswith("_"):
            assert f"| `{field.name}` | {field.default!r} |".replace("'", '"') in api


@pytest.mark.parametrize(
    "name",
    ["pressure_vessel", "portfolio", "controller", "sensor_network", "cantilever", "policy"],
)
@pytest.mark.slow
def test_an_example_ends_in_a_plot(name, script):
    assert script(f"examples/{name}.py --generations 2 --plot out.png")
    assert pyplot.imread("out.png").std() > 0.01


@pytest.mark.slow
@pytest.mark.optimized
def test_the_cluster_example_draws_its_structures(script):
    assert "squared radius" in script("examples/cluster.py --generations 30 --plot out.png")
    assert pyplot.imread("out.png")[:, 400:].std() > 0.01


def test_the_example_with_an_external_program(script):
    assert "40 evaluations" in script("examples/external_program.py --evaluations 40")


@pytest.mark.slow
def test_the_batched_seeds_script(script):
    output = script("batch_seeds.py tnk 3 --generations 5")
    assert re.findall(r"^\| (\d) ", output, re.MULTILINE) == ["0", "1", "2"] and "median" in output


@pytest.mark.slow
def test_the_comparison_scripts_at_a_small_size(script, monkeypatch):
    import peers

    monkeypatch.setattr(problems, "second_suite", lambda: [problems.get("tnk")])
    monkeypatch.setattr(peers, "TIME_LIMIT", 0.2)
    output = script("benchmarks/quality.py --seeds 1")
    assert "SMS-EMOA met the time limit on tnk" in output and "geometric mean" in output
    output = script(
        "benchmarks/ablation.py second --seeds 1 --generations 5 --only perturbations scouts"
    )
    ratios = re.findall(r"\| (?:perturbations|scouts) +\| ([\d.]+)", output)
    assert len(ratios) == 2 and all(float(ratio) != 1 for ratio in ratios)


def test_the_ablation_names_a_loss_only_beyond_the_noise_of_its_own_problem():
    import ablation

    suite = [ablation.Case(name, None, None) for name in ("wild", "steady")]
    noise = np.array([2.0, 1.01])
    assert ablation.clearest_loss(suite, np.array([1.9, 1.2]), noise) == "1.20 on steady (1.01)"
    assert ablation.clearest_loss(suite, np.array([1.9, 1.02]), noise) == "none"


def test_the_ablation_names_constants_that_exist():
    import ablation

    for name, constants in ablation.UNSWITCHED.items():
        with ablation.VARIANTS[name].applied():
            for path, value in constants.items():
                assert operator.attrgetter(path)(mocsa.solvers.mocsa) == value


@pytest.mark.slow
@pytest.mark.optimized
def test_the_script_for_limits(script):
    output = script("benchmarks/steep.py limits --only tnk --seeds 1 --peer-seeds 1")
    assert re.search(r"tnk +\| (48|49|50) +\| (0\.\d|1\.[01])", output)


@pytest.mark.slow
def test_the_scripts_for_sweeps_and_records(brief_script):
    assert "Ratio on the median model" in brief_script(
        "benchmarks/against_sweeps.py --seeds 1 --only valleys"
    )
    assert "Without gradients:" in brief_script("benchmarks/cec2009.py --seeds 1 --only 2")
    assert "geometric mean" in brief_script(
        "benchmarks/budgets.py pymoo --seeds 1 --only bnh --budgets 700"
    )


@pytest.mark.slow
@pytest.mark.optimized
def test_the_script_for_networks_and_noise(brief_script):
    output = brief_script("benchmarks/learning.py networks --seeds 1 --only fair_votes")
    assert re.search(r"fair_votes +\| 301 ", output)
    output = brief_script("benchmarks/learning.py noise --seeds 1 --only stocking")
    assert re.search(r"stocking +\| 25000 ", output)


@pytest.mark.slow
def test_the_script_for_the_noisy_suite(script, monkeypatch):
    briefly = functools.partial(mocsa.minimize, config=mocsa.Config(generations=3))
    monkeypatch.setattr(mocsa, "minimize", briefly)
    output = script("benchmarks/noisy_suite.py varying --seeds 1 --only tnk")
    assert re.search(r"tnk +\| 0\.\d+ +\| \d", output)


@pytest.mark.slow
def test_the_scripts_for_policies_and_physics(script, monkeypatch):
    briefly = functools.partial(mocsa.minimize, config=mocsa.Config(generations=1))
    monkeypatch.setattr(mocsa, "minimize", briefly)
    output = script("benchmarks/policies.py --seeds 1 --only cart_pole")
    assert re.search(r"cart_pole +\| \d+ +\| 0\.\d", output)
    output = script("benchmarks/physics.py --seeds 1 --only convection")
    assert re.search(r"convection +\| 0\.0", output)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_script_for_rugged_models(script):
    output = script("benchmarks/rugged.py models --seeds 1 --rival-seeds 1 --only cluster13")
    assert "1 seeds reach -44.3268" in output and "basin hopping" in output


@pytest.mark.slow
def test_fronts_behind_bands_are_scored_against_the_true_ones():
    import bands

    # pymoo has a formula for this front, a part of which lies on a constraint.
    ours, theirs = bands.true_front("mw3"), bands.problem_named("mw3").pareto_front()
    assert bands.scores([[ours]], theirs) < 0.001 and bands.scores([[theirs]], ours) < 0.003
    # These ends are at the least distance that is feasible, 0.5.
    np.testing.assert_allclose(bands.true_front("dascmop2").min(axis=0), 0.5, atol=0.03)
    front = np.array([[0.0, 1], [1, 0]])
    scores = bands.scores([[front], [front + 0.1], [front[:0]]], front)
    np.testing.assert_allclose(scores, [[0], [0.02**0.5], [1]])


@pytest.mark.slow
def test_the_script_for_composing(brief_script):
    output = brief_script("benchmarks/composing.py solve --seeds 1 --only tnk")
    assert re.search(r"tnk +\| [\d.]+", output)
    output = brief_script("benchmarks/composing.py derivatives --seeds 1 --only ellipse")
    assert re.search(r"ellipse +\| 50 ", output)


@pytest.mark.slow
def test_the_script_for_workers(script):
    small = "--evaluations 24 --shortest 0.001"
    for part in ("busy", "quality"):
        output = script(f"benchmarks/workers.py {part} --seeds 1 --only tnk {small}")
        assert re.search(r"tnk +\| [\d.]+", output)
    assert "of a core" in script(f"benchmarks/workers.py own_load {small}")


@pytest.mark.slow
@pytest.mark.optimized
def test_the_script_for_optuna(script):
    output = script("benchmarks/against_optuna.py --seeds 1 --gp-seeds 0 --only speed_reducer")
    assert re.search(r"ours / TPE +\| [\d.]+", output)


@pytest.mark.slow
def test_the_script_for_discrete_problems(script):
    output = script("benchmarks/discrete.py --seeds 1 --generations 3 --only assignment")
    assert re.search(r"assignment +\| [\d.]+", output)


def test_the_race_counts_generations_and_the_cold_starts_state_the_papers_problems():
    import racing
    import speed

    front = mocsa.problems.get("zdt1").true_front(100)
    fronts = [front + 1, np.vstack([front + 0.01, [np.nan, np.nan]]), front]
    assert [racing.first_within(fronts, front, goal) for goal in (0.1, 0, -1)] == [2, 3, np.inf]
    for name, (n, _, body) in speed.OWN_FUNCTIONS.items():
        names, x = {"np": np}, np.random.default_rng(0).random((5, n))
        exec(f"def objectives(x): {body}", names)
        expected = mocsa.problems.get(name, n_variables=n).evaluate(x)[0]
        np.testing.assert_allclose(np.column_stack(names["objectives"](x.T)), expected, atol=1e-5)


@pytest.mark.slow
def test_the_gpu_script_times_the_host(script):
    assert re.search(r"dtlz2 +\| [\d.]+ +\| [\d.]+", script("benchmarks/gpu.py host --seeds 3"))


@pytest.mark.slow
def test_the_script_for_a_gpu_checks_first_and_names_what_is_not_installed(script, monkeypatch):
    Path("torch.py").write_text("raise ModuleNotFoundError(name='torch')")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([os.getcwd(), str(ROOT)]))
    output = script("benchmarks/on_gpu.py --only one_seed --sides gpu rival")
    assert re.match(r"IGD\+ on OSY over the CPU's: [01]\.\d+\n", output)
    assert re.search(r"1 seed.*\| [\d.]+ s \(0\.03\d*\) .*torch is not installed", output)


@pytest.mark.slow
def test_the_script_that_counts_calls(script):
    output = script("benchmarks/calls.py --only radiator --widths 0 256 --seeds 1")
    usual, wide = map(int, re.search(r"radiator \| (\d+) .*?\| (\d+) ", output).groups())
    assert 3 < wide < usual < 100


def test_finding_the_kernels_in_command_buffers():
    import hlo

    sequence = """000: kCommandBuffer [source]
    001: kCopy
002: kWhile
  body:
    003: kCustomKernel
    000: kCommandBuffer
        004: kCustomKernel
    005: kTriangularSolve"""
    metadata = "".join(f'profile_annotation: "op.{n}"\n  thunk_id: {n}\n' for n in range(1, 6))
    assert hlo.in_command_buffers(sequence, metadata) == {"op.1", "op.4"}


def test_counting_what_a_program_launches():
    import hlo

    def program(a, count):
        fixed = jax.lax.fori_loop(0, 7, lambda _, b: b @ b, a)
        with jax.named_scope("open"):
            return jax.lax.fori_loop(
                0, count, lambda _, b: jnp.dot(b, a, precision="highest"), fixed
            )

    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    text = jax.jit(program).lower(jnp.ones((9, 9)), 3).compile(options).as_text()
    counts = hlo.launches(text)
    assert counts["kernels"] >= 8 and (counts["waits"], counts["open loops"]) == (2, 1)
    thrice = hlo.launches(text, calls=3, passes={"open": 10})
    assert thrice["kernels"] > 3 * counts["kernels"]
    assert (thrice["waits"], thrice["open loops"]) == (13, 0)
    assert hlo.rounded_products(text) == 1


@pytest.mark.slow
@pytest.mark.parametrize("part", ["accuracy", "speed", "optimality"])
def test_the_benchmarks_of_refining(part, script):
    assert "| dispatch " in script(f"benchmarks/decisions.py {part} --seeds 1 --only dispatch")
