"""Questions that are asked of a fit or a posterior, written once for every model."""
