"""What Vega takes, and how it is run."""
