"""What an Index does, each step joining the ingest, the search and the store."""
