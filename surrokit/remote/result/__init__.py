"""What users, charts and views may touch."""
