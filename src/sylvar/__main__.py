"""``python -m sylvar``."""

from sylvar._cli import main

if __name__ == "__main__":
    main()
