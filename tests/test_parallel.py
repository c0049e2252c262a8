"""On a LocalCluster on loopback."""

import os
import signal

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import fitted

import lbp_cvx as lc

DATA = lc.datasets.snp_study(n=1500, n_snps=30, random_state=0)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def search():
    model = lc.LPSClassifier().fit(DATA.X, DATA.y)
    return model.scores_, model.patterns_


def assert_same(one, other):
    for left, right in zip(one, other, strict=True):
        pd.testing.assert_frame_equal(left, right)


def test_the_search_equals_the_single_process_one_and_sends_its_data_once(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda data, **options: sent.append(data) or scatter(data, **options))
    with joblib.parallel_config(backend="dask"):
        spread = search()
    assert len(sent) == 1
    assert_same(spread, search())


def test_bootstrap_folds_and_permutations_run_on_the_dask_backend(client):
    def work():
        model = fitted("LBPClassifier", criterion="cv", grid=[1e-2, 1e-4])[0]
        return (
            model.scores_,
            model.null_norms_,
            lc.LPSClassifier(criterion="gacv", max_order=2).scramble(DATA.X, DATA.y, n_permutations=2),
        )

    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with joblib.parallel_config(backend="dask"):
        spread = work()
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > sum(before.values())
    assert_same(spread, work())


@pytest.mark.parametrize("n_killed", [1, 2])
def test_the_search_survives_workers_killed_in_the_middle_of_a_pass(client, monkeypatch, n_killed):
    client.wait_for_workers(2)
    pids, passes = list(client.run(os.getpid).values()), []

    def watch_after_a_kill(description, verbose, futures, total):
        passes.append(futures)
        for pid in pids[:n_killed] if len(passes) == 5 else []:
            os.kill(pid, signal.SIGKILL)
        return futures

    monkeypatch.setattr("lbp_cvx.problems.lps.watched", watch_after_a_kill)
    with joblib.parallel_config(backend="dask"):
        spread = search()
    assert len(passes) > 5 and pids[0] not in client.run(os.getpid).values()
    assert_same(spread, search())
