"""Many fits at once: simulation studies, the bootstrap, cross-validation and searches."""
