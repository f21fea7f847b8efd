"""Check and measure the library on a GPU, through its public calls: ``scripts/check-gpu``."""
