"""`python -m eldp`."""

from eldp.cli.main import main

main()
