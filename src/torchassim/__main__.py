"""`python -m torchassim`."""

from torchassim.cli.main import main

main(prog_name="torchassim")
