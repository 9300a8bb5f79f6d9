"""The k-class family, which covariances, proxy metrics and bridges share."""
