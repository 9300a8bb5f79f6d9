"""Errors, cautions, limits, progress, threads, processes and atomic writes."""
