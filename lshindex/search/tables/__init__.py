"""Immutable hash tables from a 64-bit hash to the rows that have it. An index has three kinds:

- **bands**: from a band of a sketch to the rows that collide in it (`search/bands`);
- **keys**: from the hash of a key to its row;
- **element lists**, in an exact index: from an element to the rows that hold it (`search/postings`).

A table keeps only the top bits of a hash, so a look-up can return a row too many, but never one too few.
"""
