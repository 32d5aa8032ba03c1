"""Replay: logs in, through the timeline, a track out."""
