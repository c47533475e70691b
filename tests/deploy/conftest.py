import os
import shutil
import subprocess
import sys

import pytest

from tests.deploy.base_image import build_base_image
from tests.deploy.containers import Cluster, docker
from tests.deploy.folders import DEMO, generate


def _why_no_engine():
    if not shutil.which("docker"):
        return "no Docker engine: the docker command is not installed"
    if subprocess.run(["docker", "info"], capture_output=True).returncode:
        return "no Docker engine: `docker info` cannot reach one"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("docker"):
        if reason := _why_no_engine():
            pytest.skip(reason)
        if item.config.option.markexpr != "docker":
            pytest.skip("builds an image and runs containers; use `make test-docker`")


@pytest.fixture(scope="session")
def image_options(tmp_path_factory):
    """The options of `gridpact compose` with which the build needs no network."""
    base = os.environ.get("GRIDPACT_TEST_BASE_IMAGE") or build_base_image()
    scratch = tmp_path_factory.mktemp("image")
    pins = generate(DEMO, scratch / "pins") / "image" / "constraints.txt"
    python = docker("run", "--rm", "--network=none", base, "python", "-V").split()[1]
    download = ["download", "--quiet", "--only-binary=:all:", f"--python-version={python}"]
    subprocess.run(
        [sys.executable, "-m", "pip", *download, "-d", scratch / "wheels", "-r", pins, "setuptools"],
        check=True,
    )
    images = ("images", "--format={{.Repository}}:{{.Tag}}", "gridpact")
    before = set(docker(*images).split())
    yield ["--base-image", base, "--wheels", str(scratch / "wheels")]
    for image in set(docker(*images).split()) - before:
        docker("rmi", "--no-prune", image)  # the layers stay as the next run's cache


@pytest.fixture
def cluster(tmp_path, image_options):
    made = Cluster(tmp_path / "cluster", image_options)
    yield made
    made.remove()
