"""``python -m bayesatten``."""

from bayesatten.cli import main

if __name__ == "__main__":
    main()
