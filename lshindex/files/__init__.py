"""Records in files: one module reads or writes each format, and `inputs` joins readers into a `Source`."""
