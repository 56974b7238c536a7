"""On a real cluster: separate processes on 127.0.0.1."""

import json
import os
import pickle
import re
import signal
import subprocess
import sys
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from sklearn.base import clone

import mralp
from mralp._access import state_of
from mralp._solver.cluster import ClusterPosterior, ClusterSolver
from mralp._solver.workers import Held
from mralp.cli import main
from tests import dense
from tests.automatic.cases import blend_of
from tests.model.families.cases import case
from tests.responses.cases import cokriging, sparse_survey
from tests.support import blocks, given, rms, uneven, wavy
from tests.terms.cases import KERNELS, case_of

pytestmark = pytest.mark.slow

X, y = wavy(6000)
NEW = np.random.default_rng(1).uniform(-0.1, 1.1, (500, 2))
FRAME = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "z": y}).sort_values("east")
TAPERED = mralp.MRALP((2, 3, 4), (80, 40, 20), rank=12, taper=mralp.WendlandTaper(0.04))


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as c,
    ):
        # pytest's own filter does not reach other processes.
        c.run(warnings.filterwarnings, "error", category=RuntimeWarning, module="mralp|numpy")
        yield c


def answers(model, at=NEW):
    value, gradient = model.log_likelihood(nugget=0.06, return_gradient=True)
    parts = [model.log_likelihood_, value, model.coef_, *gradient.values(), model.predict(at)]
    return np.hstack([*parts, *model.predict(at, return_std=True)])


GRID = np.indices((80, 75)).reshape(2, -1).T / 80
CASES = {
    "default": (X, {"trend": "linear", "method": "reml", "noise_variance": y**2 / 20}),
    "grid with a gap": (GRID + (GRID[:, :1] > 0.6) * [0.2, 0], {}),
    "repeats": (np.where(X[:, :1] < 0.6, 0.3, X), {}),
    "rotated": (X, {"kernel": mralp.Matern(0.8, variance=1, length_scale=(0.5, 0.1), angle=20)}),
    "globe": (
        (X - 0.5) * [360, 170],
        {"lonlat": True, "kernel": mralp.Exponential(variance=1, length_scale=3000)},
    ),
    "custom": (
        X,
        {"kernel": mralp.CustomKernel(lambda h: np.exp(-h), variance=1, length_scale=0.2)},
    ),
    "tapered": (X, {"approximation": TAPERED}),
    "empty subtrees": (
        X * [0.45, 1],
        {"approximation": mralp.MRALP((4, 4), 30, 8, taper=TAPERED.taper, domain=((0, 0), (1, 1)))},
    ),
    "M-RA": (X, {"approximation": mralp.MRA((2, 2, 4, 4), 10, partition="count")}),
    "MLP": (X[:900], {"approximation": mralp.MLP(10, taper=mralp.SphericalTaper(0.03))}),
}


@pytest.mark.parametrize("case", CASES)
def test_arrays_give_the_plan_and_results_of_one_machine(case, client):
    points, settings = CASES[case]
    spread, local = (given(points, y[: len(points)], client=c, **settings) for c in (client, None))
    assert isinstance(spread._state.fitted.posterior.likelihood.solver, ClusterSolver)
    assert spread._state.fitted.sizes == pytest.approx(local._state.fitted.sizes)
    at = np.vstack([NEW, points[:50]])
    assert_allclose(answers(spread, at), answers(local, at), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_groups_of_neighbours_are_split_over_the_workers(dimensions, client, tmp_path):
    points, at = wavy(6000, dimensions)[0], wavy(300, dimensions, seed=1)[0]
    points[5000:] = points[:1000]
    settings = {"approximation": "neighbours", "method": "reml", "noise_variance": y**2 / 20}
    local = given(points, y, **settings)
    with get_task_stream(client) as stream:
        spread = given(points, y, client=client, **settings)
    assert len({task["worker"] for task in stream.data}) == 2
    settings["noise_variance"] = da.from_array(settings["noise_variance"], 2500)
    rows = da.from_array(points, (2500, dimensions)), da.from_array(y, 2500)
    collection = given(*rows, client=client, **settings)
    collection.save(tmp_path / "model")
    for model in (spread, mralp.load(tmp_path / "model")):
        assert model.solver_ == "neighbours"
        assert_allclose(per_row(model, 6000), per_row(local, 6000), rtol=1e-6, atol=1e-6)
        assert_allclose(answers(model, at), answers(local, at), rtol=1e-7, atol=1e-7)
        assert_allclose(model.loo(), local.loo(), atol=1e-8)
    lazy = collection.predict(da.from_array(at, (100, dimensions)))
    assert_allclose(lazy.compute(), local.predict(at), atol=1e-7)


def per_row(model, size):
    other = {"y": np.cos(9 * y[:size]), "noise_variance": y[:size] ** 2 / 10}
    value, gradient = model.log_likelihood(**other, return_gradient=True, by_rows=True)
    return np.hstack([value, *gradient.values(), model.log_likelihood(y=other["y"])])


@pytest.mark.parametrize("case", ["default", "tapered", "empty subtrees", "M-RA", "MLP"])
def test_other_rows_and_derivatives_by_rows_agree_with_dense_algebra(case, client):
    points, settings = CASES[case][0][:900], CASES[case][1] | {"trend": "linear"}
    settings = {"approximation": mralp.Adaptive(exact_up_to=0)} | settings | {"noise_variance": 0.3}
    model, noise = given(points, y[:900], client=client, **settings), y[:900] ** 2 / 10
    assert isinstance(model._state.fitted.posterior.likelihood.solver, ClusterSolver)
    sigma, design = model.covariance(points) + np.diag(0.05 + noise), np.c_[np.ones(900), points]
    expected = dense.by_rows(sigma, y[-900:], design, model.method == "reml")
    found = model.log_likelihood(None, None, y[-900:], True, noise_variance=noise, by_rows=True)[1]
    assert_allclose([found["y"], found["noise_variance"]], expected, atol=1e-7)


@pytest.mark.parametrize("case", [name for name in CASES if name not in ("custom", "MLP")])
def test_a_model_of_collections_is_saved_whole(case, client, tmp_path):
    points, settings = CASES[case][0], dict(CASES[case][1])
    if "noise_variance" in settings:
        settings["noise_variance"] = da.from_array(settings["noise_variance"], 2500)
    spread = given(
        da.from_array(points, (2500, 2)), da.from_array(y, 2500), client=client, **settings
    )
    assert len(spread._state.fitted.sample.points) < 4500
    spread.save(tmp_path / "model")
    saved, at = mralp.load(tmp_path / "model"), np.vstack([NEW, points[:50]])
    assert saved._state.fitted.sizes == pytest.approx(spread._state.fitted.sizes)
    assert_allclose(answers(saved, at), answers(spread, at), rtol=1e-7, atol=1e-7)
    assert_allclose(per_row(saved, 6000), per_row(spread, 6000), rtol=1e-6, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(spread)).predict(at), saved.predict(at), atol=1e-9)


def test_models_after_their_client_has_closed(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        arrays = given(X, y, client=other)
        collection = given(da.from_array(X, (3000, 2)), da.from_array(y, 3000), client=other)
    local = given(X, y)
    assert_allclose(answers(arrays), answers(local), rtol=1e-7, atol=1e-7)
    assert_allclose(arrays.loo(), local.loo(), atol=1e-9)
    assert arrays.summary() == local.summary()
    with pytest.raises(ValueError, match=r"client is closed.*save the model before"):
        collection.predict(NEW)
    with pytest.raises(ValueError, match=r"client is closed.*open client="):
        arrays.fit(X, y)


def test_an_adaptive_cluster_that_starts_from_no_workers():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as adaptive,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="200 ms", wait_count=100)
        found = given(X, y, client=adaptive).log_likelihood_
    assert found == pytest.approx(given(X, y).log_likelihood_)


def test_the_scheduler_knows_the_size_of_what_workers_hold():
    assert sizeof(Held((X, [y]))) >= X.nbytes + y.nbytes


def test_other_questions_are_answered_on_the_client(client, tmp_path):
    spread, local = (given(X, y, client=c) for c in (client, None))
    assert_allclose(spread.loo(), local.loo(), atol=1e-9)
    spread.save(tmp_path / "model")
    for copy in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(spread))):
        assert_allclose(copy.predict(NEW), local.predict(NEW), atol=1e-9)
    assert clone(spread).client is client


@pytest.mark.parametrize("approximation", ["balanced", TAPERED], ids=["default", "tapered"])
def test_parquet_in_and_a_collection_out(approximation, client, tmp_path):
    dd.from_pandas(FRAME.reset_index(drop=True), npartitions=5).to_parquet(tmp_path)
    frame, names = dd.read_parquet(tmp_path), ["east", "north"]
    settings = {"approximation": approximation, "trend": "linear"}
    spread = mralp.GaussianProcess(client=client, **settings).fit(frame[names], frame.z)
    local = mralp.GaussianProcess(**settings).fit(FRAME[names], FRAME.z)
    assert len(spread._state.fitted.sample.points) < 4500
    assert "6,000" in spread.summary()
    assert spread.log_likelihood_ == pytest.approx(
        local.log_likelihood_, abs=10 if approximation is TAPERED else 2
    )
    assert spread.nugget_ == pytest.approx(local.nugget_, rel=0.01)

    mean, std = spread.predict(frame[names], return_std=True)
    assert isinstance(mean, dd.Series)
    expected = spread.predict(FRAME[names], return_std=True)
    assert_allclose([mean.compute(), std.compute()], expected, atol=1e-10)
    assert rms(expected[0] - local.predict(FRAME[names])) < 0.5 * expected[1].mean()


def test_dask_arrays_with_an_empty_chunk_and_known_errors(client):
    chunks, noise = (2500, 0, 3500), y**2 / 20
    values, errors = (da.from_array(column, (chunks,)) for column in (y, noise))
    spread = given(da.from_array(X, (chunks, 1)), values, noise_variance=errors, client=client)
    local = given(X, y, noise_variance=noise)
    assert spread.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=3)
    for model in (spread, local):
        found = model.predict(da.from_array(NEW, (200, 2)))
        assert found.chunks == ((200, 200, 100),)
        assert_allclose(found.compute(), model.predict(NEW), atol=1e-10)


def test_what_needs_all_rows_says_so(client):
    points, values = da.from_array(X, (2000, 2)), da.from_array(y, 2000)
    model = given(points, values, client=client)
    questions = [
        model.loo,
        lambda: model.predict(NEW, return_cov=True),
        lambda: given(points, values, client=client, approximation="exact"),
    ]
    for question in questions:
        with pytest.raises(ValueError, match="needs all 6,000 rows on the client"):
            question()
    with pytest.raises(ValueError, match="same 3 partitions"):
        given(points, y, client=client)
    with pytest.raises(ValueError, match="In partition 1: y contains NaN"):
        given(points, da.where(np.arange(6000) == 2001, np.nan, values), client=client)
    with pytest.raises(ValueError, match="client="):
        given(points, values)


def test_dask_is_never_invited_to_deal_the_subtrees_out_again(client):
    """It ignores where the inputs are for tasks that it takes for the roots of a computation."""
    model = given(X, y, client=client)
    fitted = model._state.fitted
    kept = [fitted.posterior.likelihood(fitted.covariance, 0.1, 1, keep=True) for _ in range(3)]
    keys = [future.key for each in kept for future in each.posterior.below]

    def rootish(dask_scheduler):
        return [dask_scheduler.is_rootish(dask_scheduler.tasks[key]) for key in keys]

    assert client.run_on_scheduler(rootish) == [False] * 12


def test_the_manuals_example(client, tmp_path):
    survey = FRAME.rename(columns={"z": "zinc"}).reset_index(drop=True)
    dd.from_pandas(survey, npartitions=3).to_parquet(tmp_path / "survey")
    (code,) = blocks("docs/cluster.md", "python")
    code = code.replace("tcp://HOST:8786", client.scheduler.address)
    exec(re.sub(r'"(\w+)/"', rf'"{tmp_path.as_posix()}/\1"', code), {})
    found = pd.read_parquet(tmp_path / "predictions")
    assert len(found) == len(survey)
    assert rms(found["mean"] - found.zinc) == pytest.approx(0.2, rel=0.05)


def test_the_command_line(client, tmp_path, capsys):
    FRAME.to_csv(path := tmp_path / "data.csv")
    found = []
    for more in ([], ["--scheduler", client.scheduler.address]):
        assert (
            main(["fit", str(path), "--coords", "east", "north", "--value", "z", "--json", *more])
            == 0
        )
        found.append(json.loads(capsys.readouterr().out)["log_likelihood"])
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_predicting_on_the_command_line(client, tmp_path):
    given(X, y).save(model := tmp_path / "model")
    command = ["predict", str(model), "--grid", "30x20", "-o"]
    assert main([*command, str(tmp_path / "here.csv")]) == 0
    with get_task_stream(client) as stream:
        more = [str(tmp_path / "there.csv"), "--scheduler", client.scheduler.address]
        assert main([*command, *more]) == 0
    assert any("predict_in" in str(task["key"]) for task in stream.data)
    assert_allclose(
        *(pd.read_csv(tmp_path / name) for name in ("here.csv", "there.csv")), atol=1e-8
    )


@pytest.mark.parametrize("collection", [False, True])
def test_a_killed_worker_changes_nothing(collection, client, monkeypatch):
    data = (da.from_array(X, (1500, 2)), da.from_array(y, 1500)) if collection else (X, y)
    client.wait_for_workers(2)
    expected = answers(mralp.GaussianProcess(client=client).fit(*data))
    victims, gradient = [min(client.run(os.getpid).values())], ClusterPosterior.gradient

    def kill_first(*arguments):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return gradient(*arguments)

    monkeypatch.setattr(ClusterPosterior, "gradient", kill_first)
    model = mralp.GaussianProcess(client=client).fit(*data)
    assert not victims
    assert_allclose(answers(model), expected, rtol=1e-7, atol=1e-7)


def test_one_machine_never_imports_dask():
    code = (
        "import sys, mralp; mralp.GaussianProcess().fit([[0], [1], [2], [4]], [1, 2, 2.2, 0]);"
        "assert not {'dask', 'distributed'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", code]).returncode == 0


def test_a_transform_and_surfaces_from_rows_in_memory(client):
    points, values = uneven(3000)[:2]
    settings = {"kernel": mralp.Exponential(), "transform": "log", "stationary": False}
    here, there = (
        mralp.GaussianProcess(client=each, **settings).fit(
            points, np.exp(values), np.exp(2 * values) / 99
        )
        for each in (None, client)
    )
    assert_allclose(answers(there), answers(here), rtol=1e-5, atol=1e-5)
    assert there.validate().blocked == pytest.approx(here.validate().blocked, rel=1e-4)


@pytest.mark.parametrize("automatic", [False, True])
@pytest.mark.slow
def test_a_transform_and_surfaces_from_a_collection(automatic, client, tmp_path):
    points, values = uneven(6000, noise=0)[:2]
    values = np.exp(values / 2)
    values[4321] = 0  # the client's sample may not have it
    table = pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "z": values})
    frame, places = dd.from_pandas(table, 3), table[["east", "north"]][:200] + 0.001
    model = mralp.GaussianProcess(
        mralp.Exponential(), transform="power", stationary=False, client=client
    )
    model = mralp.GaussianProcessCV(client=client) if automatic else model
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(frame[["east", "north"]], frame.z, 1e-4)
    assert {each.message.rows[0] for each in caught if getattr(each.message, "rows", ())} <= {4321}
    assert "std of the field times" in model.summary()
    model.save(tmp_path / "model")
    local, lazy = mralp.load(tmp_path / "model"), dd.from_pandas(places, 2)
    winner = getattr(model, "best_estimator_", model)
    assert_allclose(answers(winner, places), answers(local, places), rtol=1e-5, atol=1e-6)
    assert winner.log_likelihood(y=values + 0.1) == pytest.approx(
        local.log_likelihood(y=values + 0.1)
    )
    for question in (
        lambda m, at: m.predict(at, True, include_nugget=True)[1],
        lambda m, at: m.predict(at, latent=True),
        lambda m, at: m.predict_quantiles(at, [0.1, 0.9]),
        lambda m, at: m.predict_exceedance(at, 4),
    ):
        expected = question(local, places)
        assert_allclose(question(model, lazy).compute(), expected, atol=1e-6)
        assert_allclose(question(local, da.from_array(places.to_numpy(), 70)).compute(), expected)
    assert model.validate().blocked == pytest.approx(local.validate().blocked)
    with pytest.raises(ValueError, match=r"partition 2.*above zero, and 1 row.*row 321"):
        mralp.GaussianProcess(transform="log", client=client).fit(frame[["east", "north"]], frame.z)


def test_ordinary_least_squares_takes_all_rows_of_a_collection(client):
    settings = {"method": "ols", "trend": "linear"}
    there = given(da.from_array(X, (2000, 2)), da.from_array(y, 2000), client=client, **settings)
    assert_allclose(there.coef_, np.linalg.lstsq(np.c_[np.ones(len(X)), X], y)[0])


@pytest.mark.parametrize("name", ["binomial", "censored gaussian"])
def test_sites_on_a_cluster_equal_those_on_one_machine(client, name):
    problem = case(name, 3000)
    alone, spread = problem.given(), problem.given(client=client)
    assert isinstance(state_of(spread).fitted.posterior.likelihood.solver, ClusterSolver)
    assert_allclose(answers(spread), answers(alone), rtol=1e-5, atol=1e-6)
    assert_allclose(spread.loo(), alone.loo(), rtol=1e-5, atol=1e-6)


def test_counts_from_a_collection(client):
    problem = case("negative_binomial", 3000)
    table = pd.DataFrame(problem.X, columns=["a", "b"]).assign(z=problem.y, **problem.rows)
    lazy, settings = dd.from_pandas(table, 4), {"family": "negative_binomial"}
    model = mralp.GaussianProcess(client=client, **settings)
    model.fit(lazy[["a", "b"]], lazy.z, exposure=lazy.exposure)
    assert model.log_likelihood_ == pytest.approx(problem.fitted().log_likelihood_, abs=1e-3)
    some = dd.from_pandas(table[["a", "b"]][:60], 2)
    for ask in (model.predict, lambda at: model.predict_quantiles(at, [0.5, 0.9], True)):
        assert_allclose(ask(some).compute(), ask(some.compute()), rtol=1e-8)


@pytest.mark.parametrize("kind", ["memory", "array", "frame"])
def test_several_fields(client, kind, monkeypatch):
    monkeypatch.setattr("mralp._inference.likelihood._REPLICATES_AT_ONCE", 2)
    values = np.exp(np.c_[y, wavy(6000, noise=0.3)[1] + X[:, 0], -y])
    table, fields, at = X, values, NEW
    if kind == "array":
        table, fields, at = (da.from_array(a, (1500, -1)) for a in (X, values, NEW))
    elif kind == "frame":
        frames = (
            pd.DataFrame(X, columns=["a", "b"]),
            pd.DataFrame(values),
            pd.DataFrame(NEW, columns=["a", "b"]),
        )
        table, fields, at = (dd.from_pandas(frame, 3) for frame in frames)
    model = mralp.GaussianProcess(trend="linear", transform="log", client=client).fit(table, fields)
    here = pickle.loads(pickle.dumps(model))  # on the same plan
    alone = mralp.GaussianProcess(trend="linear", transform="log").fit(X, values)
    assert model.nugget_ == pytest.approx(alone.nugget_, rel=0.01)
    assert_allclose(model.coef_, here.coef_, atol=1e-6)
    found, expected = (
        gp.log_likelihood(None, 0.1, None, True, by_rows=True)[1] for gp in (model, here)
    )
    for name, slope in expected.items():
        assert_allclose(found[name], slope, rtol=1e-5, atol=1e-5)
    lazy = [*model.predict(at, return_std=True), model.predict_quantiles(at, [0.1, 0.9])]
    eager = [*here.predict(NEW, return_std=True), here.predict_quantiles(NEW, [0.1, 0.9])]
    for found, expected in zip(lazy, eager, strict=True):
        assert_allclose(np.asarray(found).reshape(expected.shape), expected, rtol=1e-6)


def test_the_fields_of_a_collection_stay_on_the_workers(client):
    values = np.c_[y, 2 - y]
    model = given(da.from_array(X, (1500, -1)), da.from_array(values, (1500, -1)), client=client)
    gradient = model.log_likelihood(return_gradient=True, by_rows=True)[1]
    assert_allclose(gradient["y"][:, 0], -gradient["y"][:, 1], atol=1e-6)
    assert_allclose(gradient["y"], given(X, values).solve(model.coef_.T - values), atol=1)
    assert_allclose(model.predict(NEW).sum(axis=1), 2)


@pytest.mark.parametrize("family", ["gaussian", "delta_gamma"])
@pytest.mark.parametrize("name", ["survey", "network"])
def test_terms_on_a_cluster(client, name, family):
    problem = case_of(KERNELS[name], 900, stations=50)
    if family != "gaussian":
        problem = problem._replace(y=np.exp(problem.y / 3) * (problem.y > np.median(problem.y)))
    is_grouped = (name, family) == ("network", "gaussian")
    approximation = mralp.Neighbours() if is_grouped else mralp.Adaptive(exact_up_to=0)
    local = problem.fit(family=family, approximation=approximation)
    frame = dd.from_pandas(problem.X.assign(z=problem.y), 3)
    spread = problem._replace(X=frame[list(problem.X)], y=frame.z)
    model = spread.fit(family=family, approximation=approximation, client=client)
    assert model.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=1e-3)
    lazy = model.predict(dd.from_pandas(problem.targets, 2), return_std=True)
    assert_allclose([x.compute() for x in lazy], local.predict(problem.targets, True), rtol=1e-3)
    assert_allclose(model.loo(), local.loo(), rtol=1e-3)
    if family == "gaussian":
        found, expected = (x.log_likelihood(return_gradient=True)[1] for x in (model, local))
        assert_allclose(np.hstack([*found.values()]), np.hstack([*expected.values()]), rtol=1e-5)


@pytest.mark.parametrize("approximation", ["balanced", mralp.Adaptive()])
def test_several_responses(client, approximation, tmp_path):
    points, Y, targets, *_ = sparse_survey(600, 60, 0.3)
    table = pd.DataFrame(np.c_[points, np.exp(Y)], columns=["x", "y", "Cd", "Ni", "Zn"])
    columns = [["x", "y"], ["Cd", "Ni", "Zn"]]
    here = cokriging(approximation=approximation, transform="log")
    there = clone(here).set_params(client=client)
    here.fit(*(table[each] for each in columns))
    there.fit(*(dd.from_pandas(table, npartitions=3)[each] for each in columns))
    assert there.log_likelihood_ == pytest.approx(here.log_likelihood_, abs=1e-4)
    assert "correlation[Cd, Ni]" in there.summary()

    expected = here.predict(targets, return_std=True)
    assert_allclose(there.predict(targets, return_std=True), expected, 1e-5)
    lazy = da.from_array(targets, chunks=25)
    assert_allclose([each.compute() for each in there.predict(lazy, True)], expected, 1e-5)
    quantiles = there.predict_quantiles(lazy, [0.1, 0.9]).compute()
    assert_allclose(quantiles, here.predict_quantiles(targets, [0.1, 0.9]), 1e-5)
    frame = dd.from_pandas(pd.DataFrame(targets, columns=["x", "y"]), npartitions=2)
    assert_allclose(there.predict(frame).compute(), expected[0], 1e-5)
    assert_allclose(there.loo(), here.loo(), 1e-5)
    assert_allclose(there.sample_y(targets, 2, 0), here.sample_y(targets, 2, 0), 1e-3)
    there.save(tmp_path / "model.mralp")
    assert_allclose(mralp.load(tmp_path / "model.mralp").predict(targets), expected[0], 1e-5)


@pytest.mark.filterwarnings("ignore::mralp.ModelWarning")
@pytest.mark.parametrize("family", ["gaussian", "delta_gamma"])
def test_a_blend_predicts_lazily(client, family):
    blend = blend_of(X[:300], np.maximum(y[:300], 0), family=family)
    lazy = blend.predict(da.from_array(NEW, (200, 2)), return_std=True)
    assert_allclose([each.compute() for each in lazy], blend.predict(NEW, True), rtol=1e-6)
