"""Errors, notes, limits, progress, threads and atomic writes."""
