"""gridpact as users install it: in an environment of its own, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.deploy.folders import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout"),
]

PACKAGES = ["gridpact", "agents", "clearinghouse", "common"]


def run(*command, cwd=ROOT):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def source_files(*paths):
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", *paths)
    return {name for name in listed.split("\0") if (ROOT / name).is_file()}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source distribution, from a copy that earlier builds cannot have left files in."""
    copy = tmp_path_factory.mktemp("source")
    for name in source_files():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    run(sys.executable, "-m", "build", cwd=copy)
    (built,) = (copy / "dist").glob("*.whl")
    return built


def test_the_wheel_holds_every_file_of_the_packages_and_the_licence_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name for name in names if ".dist-info/" not in name} == source_files(*PACKAGES)
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_fresh_install_runs_the_demo_beside_a_users_own_modules(origin, request, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/gridpact"
    source = request.getfixturevalue("wheel") if origin == "wheel" else f"git+{ROOT.as_uri()}"
    run(python, "-m", "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", source, cwd=tmp_path)
    work = tmp_path / "work"
    (work / "agents").mkdir(parents=True)
    for name in ("common.py", "clearinghouse.py", "agents/__init__.py"):
        (work / name).write_text(f"raise SystemExit('imported the working folder\\'s {name}')")

    for out, program in (("first", [command]), ("second", [python, "-m", "gridpact"])):
        printed = run(*program, "demo", "--out", out, cwd=work)
        result = json.loads((work / out / "result.json").read_text())
        assert result["status"] == "agreed"
        assert list(result["members"]) == ["hill", "valley", "coast"]
        assert all(member["cost_final"] < member["cost_alone"] for member in result["members"].values())
        assert all(name in printed for name in result["members"])

    run(command, "init", "pilot", cwd=work)
    run(command, "compose", "pilot/community.toml", "--out", "cluster", cwd=work)
    image = work / "cluster" / "image"
    assert (image / "Dockerfile").read_text() == (ROOT / "deploy" / "Dockerfile").read_text()
    assert {path.name for path in image.iterdir() if path.is_dir()} == set(PACKAGES)
    assert not (image / "agents" / "__init__.py").read_text().startswith("raise")
