"""Finding the matches within one run of sets, or between two."""
