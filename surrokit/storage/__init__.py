"""Saving and loading: the archive, the schema of what it holds, and older formats."""
