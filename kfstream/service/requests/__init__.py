"""The control socket's requests: their queue, their handlers, and the sessions that make each apply once."""
