"""The experiments of docs/comparison.md. `make comparison` runs them and rewrites the page."""
