"""The root of txcache's exceptions."""


class Error(Exception):
    """Base of txcache's own errors. SQL errors stay psycopg's."""
