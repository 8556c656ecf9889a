"""One module for each format of records, and what the tabular ones share."""
