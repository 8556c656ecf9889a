"""One parser a module."""
