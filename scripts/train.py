"""The same as `cfgpu train`. For the settings, add --help."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
