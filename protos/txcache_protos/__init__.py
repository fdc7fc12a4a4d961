"""The gRPC protocol, and how its two ends connect and authenticate."""
