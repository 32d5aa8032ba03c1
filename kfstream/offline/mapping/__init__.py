"""Mapping a log to a model: which column is what, and in which unit. Nothing here loads the compiler."""
