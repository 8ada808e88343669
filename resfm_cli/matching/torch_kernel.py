"""Descriptor search on a GPU. Imported only when one is asked for."""

import numpy as np
import torch

from resfm_cli.matching.blas_kernel import merge, products
from resfm_cli.matching.layout import Layout, Nearest


def search_with_torch(queries: Layout, stored: Layout, device: str) -> Nearest:
    nearest = Nearest.none(queries.count)
    sources = torch.tensor(queries.descriptors, device=device).float()
    targets = torch.tensor(stored.descriptors, device=device).float()
    bias = torch.tensor(stored.bias, device=device).float()
    work, found = list(products(queries, stored)), []
    for rows, columns in work:
        scores, slots = torch.addmm(bias[columns], sources[rows], targets[columns].T).topk(2, dim=1)
        found.append(torch.column_stack([scores.int(), slots[:, 0].int() + columns.start]))
    if found:
        # One copy back for the whole pair, since each would wait for the device.
        parts = np.split(torch.cat(found).cpu().numpy(), np.cumsum([len(part) for part in found])[:-1])
        for (rows, _), part in zip(work, parts, strict=True):
            merge(nearest, queries.keypoint[rows], Nearest(*part.T))
    return nearest
