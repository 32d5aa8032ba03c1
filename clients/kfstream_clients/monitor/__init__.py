"""`kfstream monitor`."""
