"""`python -m jsdectrl` is the `jsdectrl` command."""

from jsdectrl.cli.main import main

if __name__ == "__main__":
    main()
