"""Recorded logs: reading their formats, mapping them onto a model, and replaying them."""
