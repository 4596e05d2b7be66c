"""`python -m proxy` is the `warmget` command."""

from proxy.cli.main import main

main()
