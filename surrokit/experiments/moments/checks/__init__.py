"""The cautions and diagnostics that proxy metrics and bridges share."""
