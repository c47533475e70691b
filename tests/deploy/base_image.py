"""A Python base image made from the machine's own Debian mirror, for engines that can pull nothing."""

import shutil
import subprocess
import tempfile

SUITE = "bookworm"
PACKAGES = "python3,python3-venv,python-is-python3"
BASE_IMAGE = f"gridpact-test-base:{SUITE}-1"  # raise the number when the recipe changes


def _mirror():
    targets = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"]
    mirrors = subprocess.run(targets, capture_output=True, text=True, check=True).stdout.split()
    assert mirrors, "apt knows no Debian mirror; run `apt-get update`, or set GRIDPACT_TEST_BASE_IMAGE"
    return mirrors[0]


def build_base_image():
    if subprocess.run(["docker", "image", "inspect", BASE_IMAGE], capture_output=True).returncode == 0:
        return BASE_IMAGE
    assert shutil.which("debootstrap"), "install debootstrap, or set GRIDPACT_TEST_BASE_IMAGE"
    with tempfile.TemporaryDirectory() as scratch:
        root, archive = f"{scratch}/root", f"{scratch}/root.tar"
        bootstrap = ["debootstrap", "--variant=minbase", f"--include={PACKAGES}", SUITE, root, _mirror()]
        subprocess.run(bootstrap, check=True)
        spare = [f"--exclude=./{path}/*" for path in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc")]
        subprocess.run(["tar", "-C", root, *spare, "-cf", archive, "."], check=True)
        subprocess.run(["docker", "import", archive, BASE_IMAGE], check=True)
    return BASE_IMAGE
