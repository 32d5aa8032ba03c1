"""Writing the journal and the snapshots, and recovering from them."""
