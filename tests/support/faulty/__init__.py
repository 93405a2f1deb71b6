"""The virtual lab's parts, with the faults that only tests put in and the records that only tests read."""
