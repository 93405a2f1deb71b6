"""The node agent: it keeps one ROADM's cross-connects as the controller commands, and reports loss of light."""
