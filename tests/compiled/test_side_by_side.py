import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging, os, sys, time
from numba.core import event
from twinpath_controller import processes
from twinpath_controller.compiled import compiled, prepare
from tests.compiled.other_kernels import negate
from tests.compiled.small_kernels import double, triple
logging.basicConfig(level=logging.INFO, format="%(message)s")
processes.usable_cores = lambda: {cores}
here = set()

class Compiles(event.Listener):
    def on_start(self, started):
        here.add(started.data["dispatcher"].py_func.__name__)
        time.sleep(0.05)  # The worker's thread takes its job meanwhile.
        {during}
    def on_end(self, _):
        pass

{before}
try:
    with event.install_listener("numba:compile", Compiles()):
        prepare([triple], [double, negate])
        print(compiled(double)(2), compiled(negate)(2), *sorted(here & {{"double", "negate", "triple"}}))
finally:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        print("childless")
"""


@pytest.fixture
def run(pytestconfig, tmp_path):
    def run(cores=2, before="", during="pass"):
        environment = os.environ | {"TWINPATH_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(pytestconfig.rootpath)}
        program = PROGRAM.format(cores=cores, before=before, during=during)
        done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
        return done.stdout.split(), done.stderr

    return run


def test_a_second_core_compiles_another_module_and_the_progress_counts_all(run):
    printed, log = run()
    assert printed == ["4", "-2", "double", "triple", "childless"], log
    counts, names = zip(*(line.split(": ") for line in log.splitlines()[1:]), strict=True)
    assert counts == tuple(f"compiling kernel {count} of 3" for count in (1, 2, 3))
    assert sorted(names) == ["double", "negate", "triple"]
    assert run() == (["4", "-2", "childless"], "")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"cores": 1}, id="one core"),
        pytest.param({"before": "sys.executable = '/no/such/python'"}, id="the worker cannot start"),
        pytest.param({"before": "os.environ['PYTHONPATH'] = ''"}, id="the worker fails"),
    ],
)
def test_without_a_worker_the_process_compiles_everything(run, case):
    printed, log = run(**case)
    assert printed == ["4", "-2", "double", "negate", "triple", "childless"], log
    assert "Traceback" not in log


def test_an_interrupted_compile_leaves_no_worker(run):
    printed, log = run(during="raise KeyboardInterrupt")
    assert printed == ["childless"] and "KeyboardInterrupt" in log
