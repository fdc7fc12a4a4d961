"""The app that the tests query."""
