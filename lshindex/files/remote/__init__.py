"""Files in object storage, and at fsspec's other addresses. fsspec is imported only when an address is given."""
