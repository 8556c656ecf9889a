"""Band keys, the plan for a question, probing, re-ranking and joins. Arrays go in, and arrays come out."""
