"""A planner's questions: dimensioning, the floor on blocking, availability, what-ifs and signal quality."""
