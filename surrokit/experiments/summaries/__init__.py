"""Past experiments as their arms' counts, means and covariances."""
