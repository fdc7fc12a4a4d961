"""Version 1 of the protocol. `python protos/generate.py` writes the `_pb2` files."""
