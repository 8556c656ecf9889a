"""One self-contained HTML page that shows what a deduplication dropped, and why."""
