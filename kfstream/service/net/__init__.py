"""The service's sockets, who may connect to them, and its metrics."""
