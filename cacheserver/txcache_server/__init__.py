"""The cache node: one multi-version store behind gRPC."""
