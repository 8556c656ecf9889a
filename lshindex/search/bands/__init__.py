"""The LSH tables, and probing them."""
