"""What all solvers share: the loop, parameters, the data term, gradients and convergence."""
