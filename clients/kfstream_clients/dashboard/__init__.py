"""`kfstream dashboard`."""
