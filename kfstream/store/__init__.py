"""The journal and the snapshots."""
