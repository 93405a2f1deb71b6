import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from tests.support.processes import ANY_PORTS, ROOT, need, run, run_json


@pytest.mark.timeout(900)
@pytest.mark.own_kernels
def test_the_wheel_runs_a_lab_outside_the_checkout_from_a_read_only_folder(tmp_path):
    """The wheel's own files are installed apart; its dependencies are borrowed from this environment."""
    run("build", "-t", "wheel", "-d", tmp_path, command=[sys.executable, "-m", "hatchling"], cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {"twinpath/v1/controller.proto", "twinpath/v1/agent.proto", "twinpath/py.typed"} <= set(names)
    assert "twinpath_controller/server/console/static/index.html" in names

    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    run(
        "-m",
        "pip",
        "--python",
        venv / "bin" / "python",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        wheel,
        command=[sys.executable],
    )
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    before = sorted(packages.rglob("*"))
    subprocess.run(["chmod", "-R", "a-w", packages], check=True)
    try:
        # With an empty cache and no bounds checks, this is also the first run of a user's build.
        env = {
            "XDG_CACHE_HOME": str(tmp_path / "cache"),
            "TWINPATH_CACHE_DIR": "",
            "NUMBA_BOUNDSCHECK": "0",
            "PYTHONPATH": "",
        }
        where = run(
            "-c",
            "import twinpath_controller as it; print(it.__file__)",
            command=[venv / "bin" / "python"],
            env=env,
            cwd=tmp_path,
        )
        assert where.stdout.startswith(str(packages))
        (summary,) = run_json(
            "lab", "--requests=300", *ANY_PORTS, command=[venv / "bin" / "twinpath"], env=env, cwd=tmp_path
        )
        assert (summary["offered"], summary["audit_faults"]) == (300, 0)
        assert sorted(packages.rglob("*")) == before and list((tmp_path / "cache").rglob("*.nbc"))
    finally:
        subprocess.run(["chmod", "-R", "u+w", packages], check=True)


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("hold_a_connection.py", "it is up, on its backup lightpath"),
        ("fill_the_network.py", "routed"),
        ("compare_offline.py", "proven True"),
    ],
)
def test_an_example_runs(lab, example, expected):
    assert (
        expected
        in run(ROOT / "examples" / example, command=[sys.executable], env={"TWINPATH_CONTROLLER": lab.address}).stdout
    )


def test_the_node_client_needs_only_the_proto_files(lab, tmp_path):
    npm, node = need("npm"), need("node", "nodejs")
    shutil.copytree(
        ROOT / "examples" / "node", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("node_modules")
    )
    shutil.copytree(
        ROOT / "protos" / "twinpath" / "v1",
        tmp_path / "protos" / "twinpath" / "v1",
        ignore=shutil.ignore_patterns("*.py*"),
    )
    installed = subprocess.run(
        [npm, "install", "--no-audit", "--no-fund", "--ignore-scripts"], cwd=tmp_path, capture_output=True, text=True
    )
    if installed.returncode and not os.environ.get("REQUIRE_SYSTEM_PACKAGES"):
        pytest.skip("needs npm to be able to install two packages")
    assert not installed.returncode, installed.stderr
    lines = run(
        "client.js", "protos", command=[node], cwd=tmp_path, env={"TWINPATH_CONTROLLER": lab.address}
    ).stdout.splitlines()
    assert (
        lines[0].startswith("OUTCOME_ROUTED Seattle >")
        and lines[0].endswith("on wavelength 0")
        and "did you mean 'Seattle'" in lines[1]
        and "released: true" in lines[2]
    )
