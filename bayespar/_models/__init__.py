"""The public models: `Model`, and the classes that are presets of it."""
