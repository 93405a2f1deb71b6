"""Node agents and the traffic client, behind the `twinpath-agent` command."""
