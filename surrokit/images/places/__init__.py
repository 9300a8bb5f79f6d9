"""What the imagery shows at each plot or point: summaries, and chips."""
