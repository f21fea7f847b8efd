"""What ties an image to its measurements: operators, likelihoods, and the data term."""
