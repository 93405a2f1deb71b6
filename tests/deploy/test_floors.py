"""What Twinpath needs from its dependencies. `make test-oldest` runs these tests, and others, on the floors."""

import contextlib
import os
import pty
import subprocess

import openpyxl

from tests.support.floors import users_requirements
from tests.support.processes import TWINPATH, free_port, run


def test_every_package_that_a_user_installs_has_a_floor():
    assert [each for each in users_requirements() if ">=" not in each] == []


def test_a_workbook_with_a_cell_in_the_far_corner_is_refused_in_one_line(tmp_path):
    """python-calamine before 0.11 asks for 512 GB of memory, and aborts the process."""
    book = openpyxl.Workbook()
    for row in (["source", "destination"], ["A", "B"]):
        book.active.append(row)
    book.active["XFD1048576"] = "stray"
    book.save(path := tmp_path / "links.xlsx")
    (line,) = run("topology", "show", path, status=2).stderr.splitlines()
    assert "links.xlsx" in line and "the cell XFD1048576" in line


def test_a_wrong_password_is_named_though_a_later_host_is_down(tmp_path, postgres):
    """psycopg before 3.2.8 reports only the last host's failure, which is a refused connection."""
    url = f"postgresql://twinpath@127.0.0.1:{postgres.port},127.0.0.1:{free_port()}/postgres"
    error = run("store", "copy", url, tmp_path / "copy", env={"PGPASSWORD": "not the password"}, status=2).stderr
    assert "password authentication failed" in error


def test_progress_is_drawn_as_a_bar_on_a_terminal():
    """No other test uses rich."""
    screen, terminal = pty.openpty()
    command, drawn = [*TWINPATH, "simulate", "nsfnet16", "--requests=2000"], b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux reports the end of a terminal's output as an error.
            while part := os.read(screen, 4096):
                drawn += part
    os.close(screen)
    assert process.returncode == 0 and b"simulating" in drawn and b"\x1b[" in drawn, drawn
