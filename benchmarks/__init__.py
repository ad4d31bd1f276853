"""Speed, measured beside the peers. Run `python -m benchmarks` from the top of the repository."""
