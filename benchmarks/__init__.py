"""kfstream beside its peers. `python -m benchmarks` runs them; docs/performance.md has the method."""
