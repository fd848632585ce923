"""From a model to its maximum or its posterior, written once for every likelihood."""
