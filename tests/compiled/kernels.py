import importlib
import pkgutil

from numba.core.dispatcher import Dispatcher

import lshindex


def modules():
    names = [found.name for found in pkgutil.walk_packages(lshindex.__path__, "lshindex.")]
    return [importlib.import_module(name) for name in names if not name.endswith("__main__")]


def all_kernels():
    return {value for module in modules() for value in vars(module).values() if isinstance(value, Dispatcher)}
