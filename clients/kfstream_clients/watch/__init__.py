"""What both monitors know of a service, gathered as an ordinary client."""
