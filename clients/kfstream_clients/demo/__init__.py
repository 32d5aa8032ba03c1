"""`kfstream demo`: the service and both sensors, scored live against the truth."""
