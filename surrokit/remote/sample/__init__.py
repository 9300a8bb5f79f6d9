"""From the user's table and signal to checked arrays."""
