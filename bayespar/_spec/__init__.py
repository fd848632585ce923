"""What a model is: its parameters, priors, terms and family."""
