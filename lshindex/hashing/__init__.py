"""Elements to 64-bit hashes. Every value here is part of the stored format."""
