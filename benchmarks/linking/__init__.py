"""Matching two tables with `lshindex link`, beside string_grouper."""
