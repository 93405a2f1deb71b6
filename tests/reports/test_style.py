"""A kind of protection has one colour: in the plots, in the console and in Grafana."""

import json
import re

from tests.support.processes import ROOT
from twinpath_controller.reports.style import PROTECTION_COLOURS

EXPECTED = {kind: PROTECTION_COLOURS[kind] for kind in ("dedicated", "shared")}


def test_the_console_uses_the_palette():
    css = (ROOT / "controller/twinpath_controller/server/console/static/console.css").read_text()
    assert dict(re.findall(r"--(dedicated|shared): (#\w+)", css)) == EXPECTED


def test_the_dashboard_uses_the_palette():
    panels = json.loads((ROOT / "deploy/grafana/dashboards/twinpath.json").read_text())["panels"]
    overrides = [each for panel in panels for each in panel.get("fieldConfig", {}).get("overrides", ())]
    found = {each["matcher"]["options"]: each["properties"][0]["value"] for each in overrides}
    assert {kind: found[kind]["fixedColor"] for kind in EXPECTED} == EXPECTED
