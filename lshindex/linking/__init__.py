"""Which records of two tables `link` matches."""
