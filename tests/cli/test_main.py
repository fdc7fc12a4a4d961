import subprocess
import sys

import typer

from txcache_cli.main import app


def test_every_option_is_also_a_variable():
    commands = typer.main.get_command(app).commands
    options = [
        (name, option)
        for name, command in commands.items()
        for option in command.params
        if option.param_type_name == "option"
    ]
    assert options
    for name, option in options:
        variable = "TXCACHE_" + option.opts[0].removeprefix("--").replace("-", "_").upper()
        assert option.envvar == variable, name


def test_starting_loads_no_heavy_library():
    code = "import sys, txcache_cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"grpc", "psycopg", "txcache"}.intersection(loaded)
