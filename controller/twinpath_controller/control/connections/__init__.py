"""The connections: their records and phases, the table that changes them, and their states."""
