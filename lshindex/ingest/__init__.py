"""Turns a caller's items into sketched sets, in chunks, on threads.

An **item** is whatever is given as one set: a text, an iterable of elements, a mapping to weights, a sparse row or a
SetSketch. A **chunk** is the items that one thread handles at a time. Read the modules in this order:

    pipeline      the whole flow, from a source to batches of rows
    items         cuts a Python batch into chunks; `columns` does that for Arrow columns and sparse matrices
    sketcher      turns a chunk into hashes, sizes and registers
    texts         hashes the shingles of texts; `unicode` normalises them, and `shingles` is the tokenizer
    names         the words and trigrams of `shingles="name"`
    frequencies   counts the records that contain each element, for IDF weights
    weight_table  holds the IDF weights that an index has learnt
"""
