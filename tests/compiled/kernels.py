import importlib
import pkgutil
import sys

from numba.core.dispatcher import Dispatcher

import lshindex


def modules():
    names = [found.name for found in pkgutil.walk_packages(lshindex.__path__, "lshindex.")]
    return [importlib.import_module(name) for name in names if not name.endswith("__main__")]


def all_kernels():
    return {value for module in modules() for value in vars(module).values() if isinstance(value, Dispatcher)}


def loaded_kernels(package):
    """The kernels that are defined in those of a package's modules that have been imported."""
    values = [
        value for name, module in sys.modules.items() if name.startswith(package) for value in vars(module).values()
    ]
    return {value for value in values if isinstance(value, Dispatcher) and value.__module__.startswith(package)}
