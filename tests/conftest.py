import gc
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor

# A shell ignores SIGINT in its background jobs, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Kernels check every index in tests, in this process and in those that it starts.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
# A lab lowers the priority of its processes, which the other workers would then starve. This makes all of them equal.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.nice(19)
for name in [name for name in os.environ if name.startswith("TWINPATH_") and name != "TWINPATH_CACHE_DIR"]:
    del os.environ[name]

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("tests.support", "tests.schedules")
pytest_plugins = ["tests.support.cases", "tests.support.fixtures"]
SHARED = {"lab": "lab", "released": "releases", "last_release": "releases"}
PROCESS_EVENTS = {"subprocess.Popen", "os.fork", "os.posix_spawn", "os.system"}


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="run fewer random cases, and skip each test at the moment that it would start a process",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session):
    def skip_at_a_process(event, arguments):
        if event in PROCESS_EVENTS and "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip("it starts a process")

    gc.freeze()  # What the imports made lasts until the end, so collections need not examine it.
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        if session.config.getoption("quick"):
            sys.addaudithook(skip_at_a_process)
            # A pool spawns its workers without raising any of the audit events.
            patch.setattr(ProcessPoolExecutor, "__init__", lambda *_, **__: pytest.skip("it starts a process"))
        return (yield)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give a file's tests to one worker, and likewise those that share the lab or a release. The longest go first."""
    for item in items:
        if item.config.getoption("quick") and "visit" in item.fixturenames:  # Playwright cannot be stopped half way.
            item.add_marker(pytest.mark.skip("it starts a process"))
        group = next((SHARED[name] for name in item.fixturenames if name in SHARED), item.path.stem)
        item.add_marker(pytest.mark.xdist_group(item.name if item.get_closest_marker("own_kernels") else group))
    items.sort(key=lambda item: not item.get_closest_marker("own_kernels"))
