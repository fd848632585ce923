"""All of the PyTensor and PyMC model building: Ops, distributions, priors and compilation."""
