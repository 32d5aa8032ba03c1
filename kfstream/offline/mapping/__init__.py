"""A log laid onto a model: which column is what, and in which unit. Nothing here compiles."""
