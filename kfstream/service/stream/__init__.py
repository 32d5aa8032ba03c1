"""From measurements to published estimates and events."""
