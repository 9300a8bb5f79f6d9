"""Products as they are distributed, as one lazy cube of bands by date, row and column."""
