"""A model file, checked, differentiated and compiled."""
