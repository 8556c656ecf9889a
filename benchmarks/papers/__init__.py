"""The papers' results, measured again. Each module that reproduces a paper has `rows()`."""
