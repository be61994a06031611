"""The same as `cfgpu plot`. For the settings, add --help."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["plot", *sys.argv[1:]]))
