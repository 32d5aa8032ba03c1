"""Messages and their codec. Nothing here loads a compiler."""
