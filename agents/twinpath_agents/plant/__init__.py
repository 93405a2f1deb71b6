"""The optical plant: simulated fibres, ROADMs and receivers, and the meter of outages."""
