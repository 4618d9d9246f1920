import ast
import json
import subprocess
import sys
import venv

import pytest

from support import ROOT

SCIKIT_FEM_ONLY_IN = "fem"
MAY_NOT_IMPORT = {
    "inference": {"fem", "priors", "fitting", "results", "io", "study", "problem"},
    "fem": {"inference", "priors", "fitting", "results", "study", "problem"},
    "priors": {"fitting", "results", "io", "study", "problem"},
    "results": {"fitting", "io", "study", "problem"},
    "fitting": {"io", "study", "problem"},
}


def test_imports_run_one_way():
    for path in ROOT.glob("pm_source/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                parts = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert parts[0] != "skfem" or path.parent.name == SCIKIT_FEM_ONLY_IN, path
                assert (
                    not MAY_NOT_IMPORT.get(path.parent.name, set()) & set(parts[1:2])
                    or parts[0] != "pm_source"
                ), path


def test_help_does_not_import_pymc():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pm_source", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "reproduce" in run.stdout
    assert "pymc" not in run.stderr.replace("pymc_terms", "") and "pytensor" not in run.stderr


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="it installs from the git repository")
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_demo_runs_from_an_installation_outside_the_checkout(tmp_path, route):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    source = f"git+{ROOT.as_uri()}"
    if route == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        source = next(tmp_path.glob("*.whl"))
    venv.create(tmp_path / "env", with_pip=True)
    run(tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", source)
    run(tmp_path / "env/bin/pm-source", "init")
    run(tmp_path / "env/bin/pm-source", "demo")
    assert json.loads((tmp_path / "results/demo/summary.json").read_text())["comparison"]["passed"]
    assert list(tmp_path.glob("env/lib/*/site-packages/pm_source/py.typed"))
