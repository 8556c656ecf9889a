"""The build hook that puts the kernels' machine code into a wheel. See `lshindex/compiled/build.py`."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

CODE = "lshindex/compiled/code"


class MachineCode(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile the kernels. An editable install runs from the checkout, and needs only this CPU's code there."""
        if os.name != "posix":  # lshindex refuses to run there, and says why
            return
        if version == "editable":
            folder, options = Path(self.root, CODE), ["--this-cpu"]
            shutil.rmtree(folder, ignore_errors=True)
        else:
            self._temporary = tempfile.TemporaryDirectory()
            folder, options = Path(self._temporary.name), []
            build_data["force_include"][str(folder)] = CODE
        subprocess.run([sys.executable, "-m", "lshindex.compiled.build", folder, *options], cwd=self.root, check=True)
