"""How :class:`LearnedCurvature` finds its own settings, and the noise and faults of its data."""
