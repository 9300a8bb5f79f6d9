"""The cautions and diagnostics that covariances, proxy metrics and bridges share."""
