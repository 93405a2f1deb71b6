"""How the controller and the commands talk to the optical plant. The plant itself is in `twinpath_agents.plant`."""
