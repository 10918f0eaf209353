"""A finished fit: its summary, words, charts and storage."""
