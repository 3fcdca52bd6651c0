"""Speed and scale, measured. Run `python -m benchmarks --help`."""
