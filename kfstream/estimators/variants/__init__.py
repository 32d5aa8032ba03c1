"""A file for each kind of filter, with the data that it needs."""
