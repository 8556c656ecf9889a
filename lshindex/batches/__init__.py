"""The types that every layer passes on: keys, sketched sets, and rows of both, in memory or spilled to disk."""
