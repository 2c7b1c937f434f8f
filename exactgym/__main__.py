"""`python -m exactgym` is the `exactgym` command."""

from exactgym.cli import main

if __name__ == "__main__":
    main()
