"""The command line: ``python -m spatialpanel book DIR``."""

from spatialpanel.book import main

if __name__ == "__main__":
    main()
