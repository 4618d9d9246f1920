"""Batches of data sets: one factorisation, any executor, the same results."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pm_source as ps
from pm_source import parallel, threads
from pm_source.inference.factorisation import Factorisation
from support import SIGMA, small_problem


@pytest.fixture(scope="module")
def batch():
    problem = small_problem(ps.MaternPrior(length=0.3), ps.InverseGamma())
    return problem, problem.readings.values + SIGMA * np.random.default_rng(0).standard_normal(
        (24, 60)
    )


def totals(batch, executor):
    fits = batch[0].fit_many(batch[1], "gibbs", seed=3, draws=300, executor=executor)
    return np.array([fit.integral() for fit in fits])


@pytest.fixture(scope="module")
def serial(batch):
    return totals(batch, None)


def test_a_batch_factorises_once_and_equals_single_fits(batch, monkeypatch):
    problem, values = batch
    made, build = [], Factorisation.__init__
    monkeypatch.setattr(Factorisation, "__init__", lambda *a, **k: made.append(build(*a, **k)))
    fits = problem.fit_many(values)
    assert len(made) == 1
    alone = ps.SourceProblem(
        problem.pde, ps.Readings(problem.readings.points, values[5]), problem.prior, problem.noise
    ).fit()
    assert np.allclose(fits[5].source(), alone.source(), atol=1e-9)
    assert fits[5].loo().elpd == pytest.approx(alone.loo().elpd)


def test_threads_and_processes_give_the_serial_result(batch, serial):
    with ThreadPoolExecutor(3) as threads:
        assert np.allclose(totals(batch, threads), serial, rtol=1e-9)
    with parallel.open_executor(workers=2) as processes:
        assert np.allclose(totals(batch, processes), serial, rtol=1e-9)


def test_dask_gives_the_serial_result_though_a_worker_is_lost(batch, serial, tmp_path):
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    marker = tmp_path / "lost"

    class DieOnce(distributed.WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 3 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        parallel.open_executor(scheduler=cluster.scheduler_address) as client,
    ):
        client.register_plugin(DieOnce())
        assert np.allclose(totals(batch, client), serial, rtol=1e-9)
    assert marker.exists()


def test_pieces_on_threads_cover_each_row_once_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(threads, "_blas_threads", lambda: 3)
    visits = np.zeros(1003)

    def visit(rows):
        visits[rows] += 1

    threads.in_pieces(visit, len(visits), 2**14)
    assert (visits == 1).all()
    with pytest.raises(ZeroDivisionError):
        threads.in_pieces(lambda rows: 1 / (rows.start - 16), len(visits), 2**14)
