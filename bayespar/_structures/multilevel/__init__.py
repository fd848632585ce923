"""The algebra of multilevel models: errors within groups, and effects between them."""
