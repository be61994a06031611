"""The same as `cfgpu benchmark`. For the settings, add --help."""

import sys

from cfgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
