"""The service: sockets, the loop and the instances."""
