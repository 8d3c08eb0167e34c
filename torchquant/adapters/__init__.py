"""Other libraries' draws and networks as `Candidates`. Each library is imported only when its adapter is used."""

from torchquant.adapters.arviz.posterior import from_arviz
from torchquant.adapters.datasets import from_dataset
from torchquant.adapters.huggingface.library import HuggingFaceLibrary
from torchquant.adapters.huggingface.trainer import to_transformers
from torchquant.adapters.lightning import to_lightning
from torchquant.adapters.numpyro.posterior import from_numpyro
from torchquant.adapters.pyro.library import PyroLibrary
from torchquant.adapters.pyro.posterior import from_pyro
from torchquant.networks.candidates import from_networks
from torchquant.networks.libraries import LIBRARIES

__all__ = [
    "from_arviz",
    "from_dataset",
    "from_networks",
    "from_numpyro",
    "from_pyro",
    "to_lightning",
    "to_transformers",
]

LIBRARIES[:0] = [PyroLibrary(), HuggingFaceLibrary()]
