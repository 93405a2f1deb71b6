"""The tutorial's commands, as they stand in it, and what its text says of their results."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.processes import ROOT


def test_the_tutorial_runs(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    outages = {row["connection"]: float(row["ms"]) for row in csv.DictReader((tmp_path / "run/outages.csv").open())}
    assert outages.keys() == {"video", "data", "bulk"} and min(outages["data"], outages["bulk"]) >= 50
    assert (tmp_path / "run/timeline.png").read_bytes().startswith(b"\x89PNG")
    dedicated, shared = map(int, re.findall(r"^wavelengths +(\d+)", done.stdout, re.MULTILINE)[-2:])
    assert shared < dedicated
