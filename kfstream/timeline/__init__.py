"""The time rules: order, rewind, gate and outcomes. No socket, file or wall clock."""
