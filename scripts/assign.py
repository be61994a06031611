"""The same as `cfgpu assign`. For the settings, add --help."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["assign", *sys.argv[1:]]))
