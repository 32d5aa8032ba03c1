"""Predict and update, compiled. They work in place on an estimator's arrays and know nothing of stamps."""
