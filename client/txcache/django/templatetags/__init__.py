"""Template tags. `{% load txcache %}` finds them."""
