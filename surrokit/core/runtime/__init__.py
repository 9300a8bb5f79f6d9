"""Errors, notes, limits, progress, threads, processes, downloads and atomic writes."""
