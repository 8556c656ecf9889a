"""Finding the matches within one batch of sets, or between two."""
