from txcache_cli.main import main

main()
