"""Estimators: pure functions from registers and counts to sizes, overlaps and their standard errors.

    joint         the overlap of two SetSketches, which is how a sketch-only index scores a match
    cardinality   a set's size, and the overlap of two HyperLogLogs
    minima        the estimators of MinHash and ExpSketch
    overlap       every score that follows from two sizes and an intersection, correctly rounded

ML stands for maximum likelihood. A number such as (12) is an equation in Ertl's SetSketch paper, unless the module
names another paper.
"""
