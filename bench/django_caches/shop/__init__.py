"""The application. It is the same under every cache."""
