"""From files to tables to checked columns. Only here are missing values, labels and dates known."""
