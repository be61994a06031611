"""`python -m cfgpu` is the `cfgpu` command."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
