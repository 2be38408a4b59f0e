"""`python -m campaign` is the `campaign` command."""

from campaign._cli import main

main()
