import pkgutil
import subprocess
import sys

import gridpact


def run_script(folder, text):
    (folder / "script.py").write_text(text)
    return subprocess.run([sys.executable, folder / "script.py"], capture_output=True, text=True, timeout=120)


def test_importing_the_package_loads_nothing_heavy(tmp_path):
    heavy = "{'numpy', 'pandas', 'pydantic', 'structlog', 'common'}"
    assert (
        run_script(tmp_path, f"import sys, gridpact; print({heavy} & set(sys.modules))").stdout == "set()\n"
    )


def test_no_submodule_can_take_the_place_of_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(gridpact.__path__)} & set(gridpact.__all__)


def test_a_script_that_imports_its_own_common_is_told_which_file_to_rename(tmp_path):
    (tmp_path / "common.py").write_text("TARIFF = 0.3")
    for script in (
        "import common, gridpact; gridpact.Community",
        "from gridpact import InputError\nimport common; common.TARIFF",
    ):
        last_line = run_script(tmp_path, script).stderr.splitlines()[-1]
        assert str(tmp_path / "common.py") in last_line
        assert "rename it" in last_line


def test_our_warnings_go_to_logging_and_the_hosts_structlog_is_left_alone(tmp_path):
    script = """
import gridpact, structlog
member = {"name": "a", "trade_limit_kw": 1, "weight": 2, "site": {}}
gridpact.Community(name="c", timezone="UTC", currency="EUR", members=[member])
structlog.get_logger().info("the host speaks")
"""
    done = run_script(tmp_path, script)
    assert "members have a weight" in done.stderr
    [line] = done.stdout.splitlines()
    assert "the host speaks" in line
