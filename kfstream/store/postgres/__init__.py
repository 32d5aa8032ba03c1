"""Stores in PostgreSQL, which a shard can reach from any machine."""
