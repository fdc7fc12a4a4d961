"""Migrates, then serves with two workers: txcache run -- python examples/django_site/serve.py

Further arguments go to gunicorn.
"""

import os
import secrets
import subprocess
import sys
from pathlib import Path

os.chdir(Path(__file__).parent)
os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
os.environ.setdefault("DJANGO_SECRET_KEY", secrets.token_hex())

subprocess.run([sys.executable, "manage.py", "migrate", "--verbosity=0"], check=True)
gunicorn = ["-m", "gunicorn", "--workers=2", "django.core.wsgi:get_wsgi_application()"]
os.execv(sys.executable, [sys.executable, *gunicorn, *sys.argv[1:]])
