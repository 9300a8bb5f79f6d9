"""The total and noise matrices, and the slopes and tests that are made of them."""
