"""One web page, PDF or docx file that is an input of its own."""

from pathlib import Path

from lshindex.files.formats.folder import FolderReader


class DocumentReader(FolderReader):
    """A folder of one file, whose key is its path as it was given."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path.parent, [path.name], encoding, whole_paths=True, extract=True)
        self.path = path  # what a worker opens, and what messages name

    def files(self) -> list[Path]:
        return [self.path]

    def _file(self, row: int) -> Path:
        return self.path
