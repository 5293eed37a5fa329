"""``python -m piezoembed``."""

from piezoembed.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
