"""The process that searches descriptors on a GPU, and keeps the latest photos' there."""

from typing import Any

from resfm_cli.network.serving import Parent, serve


def _search(setup: dict[str, Any], parent: Parent) -> None:
    import numpy as np

    from resfm_cli.cache.records import from_arrays
    from resfm_cli.matching.search.torch_kernel import Held, search_with_torch
    from resfm_cli.network.modules.devices import choose_device

    device = choose_device(setup["device"], parent.note)
    parent.reply({"device": device})
    held: dict[int, Held] = {}
    while True:
        header, arrays = parent.request()
        queries, *layouts = from_arrays(arrays)
        for image in header["dropped"]:
            del held[image]
        held |= {image: Held.of(each, device) for image, each in zip(header["new"], layouts, strict=True)}
        found = search_with_torch(queries, [held[image] for image in header["images"]])
        parent.reply({}, {"nearest": np.array(found)})


if __name__ == "__main__":
    serve(_search)
