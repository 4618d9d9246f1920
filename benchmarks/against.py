"""This checkout against an earlier commit, on every case that `make bench` times.

    python benchmarks/against.py COMMIT [the largest count of nodes or readings]
    python benchmarks/against.py COMMIT --heaviest

The two run at the same moment, each in a fresh process with one BLAS thread, and are charged their
CPU seconds. So a slow spell of the machine falls on both. Only public names are used.
With `--heaviest`, two cases run in turn on all cores, by the clock, so the machine must be idle.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import pm_source as ps
from pm_source.study import benchmark

ROOT = Path(__file__).parents[1]
MATERN = ps.MaternPrior(2.5, length=0.25, scale=0.5)
PRIORS = {"series": benchmark.SERIES, "Matérn": benchmark.MATERN, "rougher Matérn": MATERN}
# The prior, the method, nodes, readings, the elements' order and the dimension.
CASES = [
    *((prior, "exact", 1139, 4500, 2, 2) for prior in ("series", "Matérn")),
    ("series", "gibbs", 1139, 4500, 2, 2),
    *((prior, "nuts", 1139, 4500, 2, 2) for prior in ("series", "Matérn")),
    ("Matérn", "exact", 10**5, 300, 1, 2),
    *(("series", "exact", 1159, count, 2, 2) for count in (10**5, 10**6)),
    *(("rougher Matérn", "exact", 10**k, 100, order, 2) for order in (1, 2) for k in (4, 5, 6)),
    *(("rougher Matérn", "exact", count, count, 2, 2) for count in (10**4, 10**5)),
    *(("rougher Matérn", "exact", nodes, 500, 2, 3) for nodes in (12_000, 50_000)),
]
HEAVIEST = [
    ("rougher Matérn", "exact", 10**5, 10**5, 2, 2),
    ("rougher Matérn", "exact", 50_000, 500, 2, 3),
]


def equation(nodes, order, dim):
    if dim == 3:
        cube = ps.Domain.box([0, 0, 0], [1, 1, 1], size=1 / round(nodes ** (1 / 3) - 1))
        return ps.EllipticPDE(cube, order=order)
    domain = ps.Domain.ellipse(1.0, 0.75, angle=np.pi / 6, size=np.sqrt(2.735 / nodes))
    return ps.EllipticPDE(domain, benchmark.diffusivity, order=order)


def seconds(prior, method, nodes, count, order, dim, clock):
    """Of the first call, and the best of as many as fit in a few seconds."""
    coarse, rng = equation(2000, 2, dim), np.random.default_rng(0)
    points = 0.99 * coarse.domain.sample(count, seed=rng)
    bump = benchmark.source if dim == 2 else lambda *x: np.exp(-20 * sum((c - 0.5) ** 2 for c in x))
    readings = ps.Readings(
        points, coarse.solve(bump)(points) + rng.normal(0, benchmark.SIGMA, count)
    )
    kept, times = None if method == "exact" else equation(nodes, order, dim), []
    while not times or (kept and len(times) < 3) or (sum(times) < 6 and len(times) < 10):
        start = clock()
        problem = ps.SourceProblem(
            kept or equation(nodes, order, dim), readings, PRIORS[prior], ps.InverseGamma()
        )
        fit = problem.fit(method, seed=0)
        _ = kept or fit.source()
        times.append(clock() - start)
    return times[0], min(times)


@contextmanager
def checkout(commit):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "pm_source"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        yield earlier


def started(tree, case, clock, **settings):
    """`clock` names a function of `time`."""
    return subprocess.Popen(
        [sys.executable, __file__, "--case", str(CASES.index(case)), clock],
        env=os.environ | {"PYTHONPATH": str(tree), **settings},
        stdout=subprocess.PIPE,
    )


def finished(run):
    first, best = map(float, run.communicate()[0].split())
    return first, best


def heaviest(commit):
    from measuring import table

    rows = []
    with checkout(commit) as earlier:
        for case in HEAVIEST:
            before, now = (
                finished(started(tree, case, "perf_counter"))[0] for tree in (earlier, ROOT)
            )
            rows.append({"case": str(case), "before, s": before, "now, s": now})
            rows[-1]["times as fast"] = before / now
    table("against_heaviest", rows)


def main(commit, largest=np.inf):
    from measuring import table

    rows = []
    with checkout(commit) as earlier:
        for case in CASES:
            if max(case[2:4]) > float(largest):
                continue
            runs = [
                started(tree, case, "process_time", OPENBLAS_NUM_THREADS="1")
                for tree in (earlier, ROOT)
            ]
            before, now = map(finished, runs)
            rows.append(
                dict(
                    zip(("prior", "method", "nodes", "readings", "order", "dim"), case, strict=True)
                )
            )
            rows[-1] |= {
                "before, s": before[1],
                "now, s": now[1],
                "ratio": now[1] / before[1],
                "of first calls": now[0] / before[0],
            }
            print(rows[-1], flush=True)
    table("against", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--case":
        print(*seconds(*CASES[int(sys.argv[2])], getattr(time, sys.argv[3])))
    elif sys.argv[-1] == "--heaviest":
        heaviest(sys.argv[1])
    else:
        main(*sys.argv[1:])
