"""Tools to trust and tune a filter: checks, fitting and plots."""
