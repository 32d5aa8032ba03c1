"""Programs that use the service through its public protocol alone."""
