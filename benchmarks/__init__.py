"""Scripts that measure tvreliab. Run each from the repository as `python -m benchmarks.NAME`."""
