"""Turn the paper's network inside out in depth, for training to go on from.

From afar, a scene and its mirror image in depth project alike (the Necker reversal). Training from
random weights falls into either at random, for all scenes at once, and never leaves it.
"""

import argparse
from pathlib import Path

from resfm_cli.network.modules.paper_network import PaperNetwork
from resfm_cli.network.modules.weights_file import read_weights, write_weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    network = read_weights(arguments.source)
    if not isinstance(network, PaperNetwork):
        parser.error(
            f"{arguments.source} holds a guided network, whose solve has no mirror image to fall into"
        )
    write_weights(network.mirrored(), arguments.output)


if __name__ == "__main__":
    main()
