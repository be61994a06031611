"""The same as `cfgpu sweep`. For the settings, add --help."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
