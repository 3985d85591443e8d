"""Ensemble data assimilation that learns its error covariances and parameters.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that a filter does not
wait for Lightning, nor the command's help for torch.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
