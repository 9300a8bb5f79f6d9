"""An axis for each fault that the data can show. Each module lists its own in FAULTS."""
