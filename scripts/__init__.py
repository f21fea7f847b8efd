"""Set-up, benchmarks and reproductions; run them as ``python -m scripts.NAME``."""
