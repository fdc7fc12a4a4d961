"""The daemon that pins snapshots and turns the change stream into ticks."""
