"""What all tasks share: checks, units, tiles, and rules for parameters."""
