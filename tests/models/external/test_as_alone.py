"""A user's code gives the same numbers in our processes as in its own, or the run says so."""

import contextlib
import json
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import abcdist
from abcdist.archive.reader import read
from abcdist.errors import InputError, SimulatorError
from abcdist.models.base import Binding
from abcdist.models.external.function_runner import gathering
from abcdist.models.external.python import Function
from abcdist.models.external.scratch import mirror
from abcdist.models.measurements import Measurements
from abcdist.stats.streams import derive
from tests.clusters import Cluster

QUICK = {"particles": 40, "tolerances": [0.5], "seed": 1, "progress": False}
ABOUT_CODE = {"differs_elsewhere", "own_randomness", "shared_file"}
MODES = [None, pytest.param(2, marks=pytest.mark.slow)]  # threads with children, and dask


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(textwrap.dedent(text))


def problem_with(source, keys=""):
    write("model.py", source)
    Path("problem.toml").write_text(
        '[data]\nvalues = [0.5]\n[models.m]\npython = "model.py:simulate"\n'
        f'priors = {{ a = "uniform(0, 1)" }}\n{keys}\n'
        "[inference]\nparticles = 40\ntolerances = [0.2]\nseed = 1\n"
    )
    return "problem.toml"


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done


def ran(file, workers, *flags, **options):
    """From a process of its own, whose settings the model may change."""
    archive = f"run-{workers}.zarr"
    where = [] if workers is None else ["--workers", workers]
    python("-m", "abcdist", "run", file, "--archive", archive, *where, *flags, **options)
    return read(archive)


def assert_exact(record):
    """These models return their parameter, if all is well."""
    last = record.populations[-1]
    assert np.array_equal(last.outputs[:, 0], last.parameters[:, 0])
    assert not last.failed.any() and not record.status.findings


def warnings_of(result):
    found = result.summary().to_dict()["warnings"]
    return {each["kind"]: each["message"] for each in found if each["kind"] in ABOUT_CODE}


def problem_of(function, **options):
    return abcdist.Problem(abcdist.Model(function, {"a": "uniform(0, 1)"}, **options), 0.5)


# An installed package, which does not travel, with a setting that we know nothing of.
_PACKAGE = "offset = 1.0\ndef set_offset(value):\n    global offset\n    offset = value\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    write(tmp_path / "site-packages/gadget.py", _PACKAGE)
    paths = [str(tmp_path / "site-packages"), *filter(None, [os.environ.get("PYTHONPATH")])]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))


@pytest.mark.parametrize("workers", MODES)
def test_what_a_module_sets_on_import_holds_where_it_runs(package, workers):
    source = """
        import os, gadget
        gadget.set_offset(0.0)
        os.environ["GADGET_SCALE"] = "1"
        with open("imports.txt", "a") as log:
            log.write("once")
        def simulate(theta, rng):
            return theta["a"] * float(os.environ["GADGET_SCALE"]) + gadget.offset
    """
    assert_exact(ran(problem_with(source), workers))
    assert Path("imports.txt").read_text() == "once"


_SCRIPT = """
    import json, abcdist, gadget
    {setting}
    def simulate(theta, rng):
        return theta["a"] + gadget.offset
    problem = abcdist.Problem(abcdist.Model(simulate, {{"a": "uniform(0, 1)"}}), 0.5)
    abcdist.run(problem, archive="run.zarr", particles=40, tolerances=[2], workers={workers})
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_what_the_script_sets_holds_too(package, workers):
    write("fit.py", _SCRIPT.format(setting="gadget.set_offset(0.0)", workers=workers))
    python("fit.py")
    assert_exact(read("run.zarr"))


@pytest.mark.parametrize("workers", MODES)
def test_a_setting_that_could_not_travel_is_noticed_and_kept(package, workers):
    write("fit.py", _SCRIPT.format(setting="exec('gadget.offset = 0.0')", workers=workers))
    assert "in the process that started the run" in python("fit.py").stderr
    summary = json.loads(python("-m", "abcdist", "summary", "run.zarr", "--json").stdout)
    assert "differs_elsewhere" in summary["verdict"]["message"]


_FRAMEWORKS = {
    "jax": """
        import jax, jax.numpy as jnp
        jax.config.update("jax_enable_x64", True)
        @jax.jit
        def nearly(a):
            return jnp.asarray(a) + 0.0
        def simulate(theta, rng):
            return nearly(theta["a"])
    """,
    "torch": """
        import torch
        torch.set_default_dtype(torch.float64)
        layer = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.ones_(layer.weight)
        def simulate(theta, rng):
            return layer(torch.tensor([theta["a"]])).detach()
    """,
}


@pytest.mark.slow
@pytest.mark.parametrize("framework", _FRAMEWORKS)
def test_double_precision_holds_in_jax_and_pytorch(framework):
    if subprocess.run([sys.executable, "-c", f"import {framework}"]).returncode:
        pytest.skip(f"needs {framework}")
    assert_exact(ran(problem_with(_FRAMEWORKS[framework]), 1))
    fit = """
        import abcdist
        problem = abcdist.Problem(abcdist.Model(simulate, {"a": "uniform(0, 1)"}), 0.5)
        abcdist.run(problem, archive="run.zarr", particles=40, tolerances=[0.2])
    """
    write("fit.py", _FRAMEWORKS[framework] + fit)
    python("fit.py")
    assert_exact(read("run.zarr"))


@pytest.mark.parametrize("workers", MODES)
@pytest.mark.parametrize("writer", ["python", pytest.param("shell", marks=pytest.mark.slow)])
def test_each_process_has_its_own_scratch_files_and_finds_the_users(workers, writer):
    write("tables/zero.txt", "0")
    write("../above.txt", "0")
    write("input.txt", "left from an earlier call")
    source = f"""
        import os, pathlib, time
        def simulate(theta, rng):
            if {writer == "shell"}:
                os.system(f"echo {{theta['a']!r}} > input.txt")
            else:
                pathlib.Path("input.txt").write_text(repr(theta["a"]))
            with open("calls.log", "a") as log:
                log.write("call\\n")
            time.sleep(0.002)
            names = "input.txt", "tables/zero.txt", "../above.txt"
            return sum(float(pathlib.Path(name).read_text()) for name in names)
    """
    assert_exact(record := ran(problem_with(source), workers))
    assert Path("calls.log").read_text().count("call") >= record.populations[-1].simulations.sum()


def test_rows_that_a_function_adds_to_the_users_database_arrive():
    def execute(statement):
        with contextlib.closing(sqlite3.connect("calls.db", timeout=60)) as database, database:
            return database.execute(statement).fetchall()

    def simulate(theta, rng):
        execute("insert into calls values (1)")
        return theta["a"]

    execute("create table calls (one)")
    result = abcdist.run(problem_of(simulate), **QUICK | {"particles": 10})
    assert len(execute("select * from calls")) >= result.populations[-1].simulations.sum()


def test_a_mirror_links_to_other_file_systems_and_reads_none(tmp_path):
    assert os.path.ismount("/dev")
    assert (mirror(Path("/"), tmp_path / "mirror", {}) / "dev").is_symlink()


def test_a_scratch_file_at_an_absolute_path_is_warned_of(tmp_path):
    path = tmp_path / "input.txt"

    def simulate(theta, rng):
        path.write_text("1")
        return theta["a"] + 0 * len(path.read_text())

    assert str(path) in warnings_of(abcdist.run(problem_of(simulate), **QUICK))["shared_file"]


@pytest.mark.parametrize("workers", [0, None])
@pytest.mark.parametrize("vectorized", [False, True])
def test_each_call_gets_the_constants_as_stated(workers, vectorized):
    def simulate(theta, rng):
        seen = theta["start"][0] + theta["grid"][0] + theta["table"]["x"][0]
        theta["start"][0] += 1
        theta["grid"] += 1
        theta["table"]["x"].insert(0, 1)
        return theta["a"] + seen

    constants = {"start": [0, 100], "grid": np.zeros(2), "table": {"x": [0]}}
    problem = problem_of(simulate, constants=constants, vectorized=vectorized)
    abcdist.run(problem, workers=workers, archive="run.zarr", **QUICK)
    assert_exact(read("run.zarr"))
    assert constants["start"] == [0, 100]


@pytest.mark.parametrize("workers", [0, *MODES])
def test_a_generator_that_the_simulator_keeps_is_warned_of(workers):
    class Simulator:
        def __init__(self):
            self.noise = np.random.default_rng()

        def __call__(self, theta, rng):
            return self.noise.normal(theta["a"], 0.1)

    result = abcdist.run(problem_of(Simulator()), workers=workers, **QUICK)
    message = warnings_of(result)["own_randomness"]
    assert "'noise'" in message and "second argument" in message


def test_a_kept_generator_that_is_never_drawn_from_is_not_warned_of():
    class Simulator:
        def __init__(self):
            self.noise = np.random.default_rng(1)
            self.design = self.noise.normal(size=3)

        def __call__(self, theta, rng):
            return rng.normal(theta["a"], 0.1) + 0 * self.design[0]

    assert not warnings_of(abcdist.run(problem_of(Simulator()), **QUICK))


@pytest.mark.parametrize(
    ("workers", "start"),
    [
        *((0, "fork"), (None, "fork")),
        *(pytest.param(workers, "spawn", marks=pytest.mark.slow) for workers in (0, 1)),
    ],
)
def test_a_function_may_have_a_pool_of_its_own(workers, start):
    source = f"""
        import multiprocessing
        def half(a):
            return a / 2
        def simulate(theta, rng):
            with multiprocessing.get_context({start!r}).Pool(2) as pool:
                return sum(pool.map(half, [theta["a"]] * 2))
    """
    few = ["--set", "inference.particles=3", "--set", "inference.tolerances=[1]"]
    assert_exact(ran(problem_with(source), workers, *few))


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", [20, 300])
def test_a_child_that_leaks_is_replaced_and_no_simulation_is_lost(megabytes):
    source = f"""
        import resource
        leaked = []
        def simulate(theta, rng):
            if not leaked:
                size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
                resource.setrlimit(resource.RLIMIT_AS, (size + 700 * 2**20, -1))
            leaked.append(bytearray({megabytes} * 2**20))
            return theta["a"]
    """
    if resource.getrlimit(resource.RLIMIT_AS)[1] != resource.RLIM_INFINITY:
        pytest.skip("needs to set its own limit of memory")
    flags = ["--set", "inference.on_error='reject'", "--set", "inference.tolerances=[1]"]
    flags += ["--set", f"inference.particles={2400 // megabytes}"]
    assert_exact(ran(problem_with(source), None, *flags))


_READER = """
    import pathlib

    def zero():
        return float((pathlib.Path(__file__).parent / "zero.txt").read_text())
"""


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("workers", [0, None, pytest.param("cluster", marks=pytest.mark.slow)])
def test_a_packages_data_file_travels_if_it_is_listed(listed, workers, tmp_path, monkeypatch):
    write("tables/__init__.py", _READER)
    write("tables/zero.txt", "0")
    source = 'import tables\ndef simulate(theta, rng):\n    return theta["a"] + tables.zero()'
    file = problem_with(source, 'files = ["tables/*.txt"]' if listed else "")
    archive = tmp_path / "run.zarr"
    abcdist.run(abcdist.Problem.from_file(file), archive=archive, workers=0, progress=False)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("project")

    def resume():
        lower = {"tolerances": [0.2, 0.1], "progress": False}
        if workers != "cluster":
            return abcdist.resume(archive, workers=workers, **lower)
        with Cluster(tmp_path / "cluster") as cluster:
            cluster.start_scheduler()
            cluster.add_worker()
            return abcdist.resume(archive, client=cluster.address, **lower)

    if listed:
        assert len(resume().populations) == 2
        assert_exact(read(archive))
        return
    with pytest.raises(SimulatorError) as raised:
        resume()
    assert 'tables/__init__.py", line 5, in zero' in str(raised.value)
    assert "'files'" in str(raised.value) and "reject" not in str(raised.value)


def test_bindings_of_one_function_share_its_children_and_keep_their_constants():
    simulator = Function(lambda theta, rng: [os.getpid(), theta["dose"]])
    with gathering():
        runners = [
            simulator.bind(Binding(("a",), Measurements.blank((2,)), {"dose": dose}, isolate=True))
            for dose in (1, 2, 3)
        ]
    outputs = np.vstack([each(np.ones((1, 1)), derive(1, [0])).outputs for each in runners * 2])
    assert len(set(outputs[:, 0]) - {os.getpid()}) == 1
    assert outputs[:, 1].tolist() == [1, 2, 3] * 2


def test_a_prior_of_any_name_reaches_a_command():
    model = abcdist.Model(
        abcdist.Command(["echo", "{growth-rate}"]), {"growth-rate": "uniform(0, 1)"}
    )
    abcdist.run(abcdist.Problem(model, 0.5), archive="run.zarr", **QUICK)
    assert_exact(read("run.zarr"))


def test_a_prior_that_nothing_uses_is_refused():
    priors = {"a": "uniform(0, 1)", "sigma": "uniform(0, 1)"}
    with pytest.raises(InputError, match=r"priors\.sigma is not used by the command"):
        abcdist.Problem(abcdist.Model(abcdist.Command(["echo", "{a}", "{{sigma}}"]), priors), 0.5)
    observed = abcdist.Command(["echo", "{a}"], observe={"y": "normal(x, sigma)"})
    assert abcdist.Problem(abcdist.Model(observed, priors), 0.5).log_likelihood(
        {"a": 0.5, "sigma": 1}
    ) == pytest.approx(-0.5 * np.log(2 * np.pi))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_an_r_program_with_its_own_files_gives_the_same_bits_anywhere():
    write("growth.R", """
        source("lib/curve.R")
        arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
        set.seed(arguments[2])
        saveRDS(curve(arguments[1], 1:3), "scratch.rds")
        write.csv(data.frame(t = 1:3, y = readRDS("scratch.rds") + rnorm(3, 0, 0.001)))
    """)  # fmt: skip
    write("lib/curve.R", "curve <- function(rate, t) rate * t")
    command = abcdist.Command(["Rscript", "growth.R", "{growth.rate}", "{seed}"], files=["lib"])
    model = abcdist.Model(command, {"growth.rate": "uniform(0, 1)"})
    problem = abcdist.Problem(model, {"y": [0.5, 1.0, 1.5]}, times=[1, 2, 3])
    few = QUICK | {"particles": 8, "tolerances": [1]}
    alone, apart = (abcdist.run(problem, workers=n, **few).populations[-1] for n in (0, 2))
    assert np.array_equal(alone.outputs, apart.outputs)
    assert np.allclose(alone.outputs, alone.parameters * [1, 2, 3], rtol=0, atol=0.005)


@pytest.mark.parametrize(
    "keys",
    [
        'priors = { k = "normal(mu, 1)", mu = "normal(0, 1)" }',
        'priors = { "k, rest" = "dirichlet(1, 1)" }',
        'priors = { k_a = "uniform(0, 1)", k_b = "uniform(0, 1)" }\n'
        'conditions = { a = { k = "k_a" }, b = { k = "2*k_b" } }',
    ],
)
def test_a_prior_that_a_command_uses_indirectly_is_accepted(keys):
    Path("data.csv").write_text("t,group,y\n1,a,0.5\n1,b,0.7\n")
    Path("problem.toml").write_text(
        '[data]\nfile = "data.csv"\ncondition = "group"\n'
        f'[models.m]\ncommand = ["echo", "{{k}}"]\n{keys}\n'
    )
    result = abcdist.run(abcdist.Problem.from_file("problem.toml"), **QUICK | {"particles": 5})
    assert result.state == "finished" and len(result.parameters()) == 2
