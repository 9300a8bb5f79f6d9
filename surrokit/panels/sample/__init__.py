"""From a long table to trajectories."""
