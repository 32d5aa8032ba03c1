"""What `launching` has loaded before it forks: the slow imports, and the compiled kernels."""

import gc
from importlib import import_module

import kfstream
from kfstream.cli.main import build_app

_MODULES = """
    pytest launching kfstream.cluster.startup kfstream.store.export kfstream.analysis.check kfstream.analysis.fit
    kfstream.analysis.plots matplotlib.backends.backend_agg kfstream.offline.formats.delimited
    kfstream.offline.formats.tracks kfstream.offline.mapping.overview kfstream_clients.publish
"""
for name in _MODULES.split():
    import_module(name)
build_app()
kfstream.replay("random_walk", [{"t": 1, "z": 1.0}], smooth=True)
gc.freeze()  # or a collection in each process would copy all of this memory
