"""A command names all of its kernels before it compiles one, so that its progress counts the whole."""

import sys

import pytest

from tests.support.processes import ROOT, run

PROGRAM = """
import sys
from twinpath_controller.cli import main
from twinpath_controller.compiled import kernels
named = set()
kernels.is_missing = lambda entry: not kernels._loaded and named.add(entry)
assert main(sys.argv[1:]) == 0
print("late:", *sorted(entry.name for entry in kernels._loaded.keys() - named))
"""
PLUG_IN = f"--algorithm={ROOT / 'examples' / 'first_fit.py'}:FirstFit"


@pytest.mark.parametrize(
    "command",
    [
        "route nsfnet16 Seattle Princeton",
        "dimension nsfnet16 --load=20 --target-blocking=5% --max-requests=2000",
        "simulate nsfnet16 --load=40 --requests=500",
        "simulate nsfnet16 --load=40 --requests=500 --log=log --out=out",
        "simulate nsfnet16 --load=60 --requests=500 --protection=none PLUG_IN",
        "lab nsfnet16 --virtual --load=30 --duration=100 --cuts=3",
    ],
)
def test_no_kernel_is_needed_late(command, tmp_path):
    arguments = [PLUG_IN if word == "PLUG_IN" else word for word in command.split()]
    assert run("-c", PROGRAM, *arguments, command=[sys.executable], cwd=tmp_path).stdout.splitlines()[-1] == "late:"
