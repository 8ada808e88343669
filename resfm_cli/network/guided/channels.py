"""The inputs of the guided network's embedding, in their order."""

import numpy as np

from resfm_cli.util.arrays import Floats

FIXED_CHANNELS, STATE_CHANNELS, CONSENSUS_CHANNELS = 11, 13, 3
EVIDENCE_CHANNELS = FIXED_CHANNELS + STATE_CHANNELS + CONSENSUS_CHANNELS
MEMORY_CHANNELS = 2  # The score and the weight of the last pass.
VERSION_1_CHANNELS = FIXED_CHANNELS + STATE_CHANNELS + MEMORY_CHANNELS


def with_consensus_columns(embedding: Floats) -> Floats:
    """Version 1 did not read the consensus. Zeros for it leave the network's answers as they were."""
    return np.insert(embedding, [FIXED_CHANNELS + STATE_CHANNELS] * CONSENSUS_CHANNELS, 0, axis=-1)
