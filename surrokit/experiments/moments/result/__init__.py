"""What the results of proxy metrics and bridges share."""
