"""`python -m epifem`."""

from epifem.cli.main import main

main()
