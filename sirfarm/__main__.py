"""`python -m sirfarm`."""

from sirfarm.cli import main

main(prog_name="sirfarm")
