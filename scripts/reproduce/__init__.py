"""The experiments of the five papers, with their figures beside ours."""
