"""Files as bytes: compression, encodings, and outputs that appear whole or not at all."""
