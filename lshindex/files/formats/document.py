"""One web page, PDF or docx file that is an input of its own."""

from lshindex.files.formats.folder import FolderReader
from lshindex.files.remote.address import Location


class DocumentReader(FolderReader):
    """A folder of one file, whose key is its path as it was given."""

    def __init__(self, path: Location, encoding: str | None) -> None:
        super().__init__(path.parent, [path.name], encoding, whole_paths=True, extract=True)
        self.path = path  # what a worker opens, and what messages name

    def files(self) -> list[Location]:
        return [self.path]

    def _file(self, row: int) -> Location:
        return self.path
