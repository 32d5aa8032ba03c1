"""A reader or a writer for each format. Nothing here knows a model."""
