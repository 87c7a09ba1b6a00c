"""``python -m torch_hebb`` is the ``torch-hebb`` command."""

from torch_hebb.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
