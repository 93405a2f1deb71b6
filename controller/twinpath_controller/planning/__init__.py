"""A planner's questions that need more than the simulator: availability, and signal quality."""
