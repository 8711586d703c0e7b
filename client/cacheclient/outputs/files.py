"""Output files. Verified segments go into a hidden part file, which is renamed once whole.

One file's trouble never stops or falsifies the others: that file is refused, with a sentence that
says why. Only trouble that they share, such as a full disk, is raised. Every method blocks.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cacheclient.outputs import content
from cacheclient.outputs.part import Output
from cacheclient.outputs.paths import Paths, Refusal, check_size, collision
from cacheclient.outputs.written import WriteRecord
from codedcache.segments import Buffer, digest, segments_of
from codedcache.system import files
from codedcache.system.files import explained
from codedcache.units import format_size
from codedcache.wire.messages import File

__all__ = ["Output", "Outputs"]

# Errors that would strike every other file too.
_SHARED_TROUBLE = *files.DISK_FULL, errno.EMFILE, errno.ENFILE, errno.ENOMEM
# Errors that come from a file's name or size, so that trying again does not help.
_LASTING_TROUBLE = errno.EFBIG, errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ


class Outputs:
    """The files of one `join` or one order in their folder, and which are done or refused.

    `Join` calls `prepare` to learn what each file lacks; `FileSink` then calls `write`, `flush`
    and `finish`. `force` replaces any file that differs, and `update` only those that this user's
    clients wrote and nobody has edited. `advice` ends the refusal of a file that is in the way.
    """

    def __init__(
        self, folder: Path, force: bool, update: bool = False, advice: str = "--force replaces it"
    ) -> None:
        self.folder = folder
        self.done: dict[bytes, Output] = {}
        self.refused: dict[bytes, str] = {}
        self.refused_for_good: set[bytes] = set()  # Those of them that need somebody to act.
        self._force = force
        self._advice = advice
        self._update = update
        self._paths = Paths(str(folder))
        self._record = WriteRecord(files.state_home() / "written.sqlite", folder, needed=update)
        self._accepted: set[str] = set()
        self._last_written: Output | None = None
        self._synced_names: set[str] = set()  # Folders whose own names are safely on the disk.

    def prepare(self, wanted: Sequence[File], segment_bytes: int, owner: bytes) -> list[Output]:
        """The outputs that still have to be written, each with the segments that it lacks.

        `owner` keeps apart the part files of clients that share a folder.
        """
        self._open_folder()
        self._last_written = None
        outputs = []
        for file in wanted:
            self.refused.pop(file.name, None)
            self.done.pop(file.name, None)
            with self._refusing(file.name):
                outputs.append(self._examine(file, segment_bytes, owner))
        # Of names that collide, the one that is there already keeps its place.
        for output in sorted(outputs, key=lambda output: not output.present):
            with self._refusing(output.file.name, output):
                self._accept(output)
        return [output for output in outputs if not output.present and not output.refused]

    def within_space(self, outputs: Sequence[Output]) -> list[Output]:
        """Those that fit the disk together. The largest are refused first, and keep their parts."""
        left, fitting = sum(_lacking_bytes(output) for output in outputs), set(outputs)
        space = files.disk_space(self.folder)
        for output in sorted(outputs, key=_lacking_bytes, reverse=True):
            if not space or left <= space[0]:
                break
            self.refused[output.file.name] = (
                f"Can't write {output.path}: the disk has too little space "
                f"({format_size(space[0])} is free); free some, or choose another folder."
            )
            left -= _lacking_bytes(output)
            fitting.remove(output)
        return [output for output in outputs if output in fitting]

    def make_folders(self, names: Iterable[bytes]) -> None:
        self._open_folder()
        made = []
        for name in names:
            self.refused.pop(name, None)
            with self._refusing(name):
                path = self._paths.locate(name, is_folder=True)
                self._paths.reserve(name, is_folder=True)
                os.makedirs(path, exist_ok=True)
                made.append(path)
        self._sync_names(made)

    def write(self, output: Output, offset: int, data: Buffer) -> None:
        if not output.refused:
            with self._refusing(output.file.name, output):
                output.write(offset, data)
                self._last_written = output

    def flush(self) -> None:
        """Syncs the file in progress. That empties the drive's cache, which shortens `finish`."""
        output = self._last_written
        if output and output.lacking and not output.refused:
            with self._refusing(output.file.name, output):
                output.sync()

    def finish(self, outputs: Sequence[Output]) -> None:
        """Gives complete part files their names, durably.

        Each step is done for all files before the next, so that they share the file system's
        journal commits.
        """
        for step in (Output.set_metadata, Output.sync):
            for output in _unrefused(outputs):
                with self._refusing(output.file.name, output):
                    step(output)
        for folder in {os.path.dirname(output.path) for output in _unrefused(outputs)}:
            files.flush_drive(folder)
        self._record.add([(output.path, output.version) for output in _unrefused(outputs)])
        for output in _unrefused(outputs):
            with self._refusing(output.file.name, output):
                self._rename(output)
                self.done[output.file.name] = output
        self._sync_names(output.path for output in _unrefused(outputs))
        self._record.set_executable({x.path: x.file.executable for x in _unrefused(outputs)})
        replaced = [(each.path, each.version) for each in _unrefused(outputs) if each.replaces]
        self._record.add(replaced, alone=True)

    def remove_part(self, output: Output) -> None:
        output.remove_part()

    def _sync_names(self, paths: Iterable[str]) -> None:
        """Syncs the folders that hold these paths, and the first time those above them too.

        A folder that exists already may have been made by a run that was killed before its sync.
        """
        folders = {os.path.dirname(path) for path in paths}
        for folder in list(folders):
            while folder != str(self.folder) and folder not in self._synced_names:
                self._synced_names.add(folder)
                folder = os.path.dirname(folder)
                folders.add(folder)
        for folder in folders:
            files.sync_folder(folder)

    def _open_folder(self) -> None:
        with explained(f"use the folder {self.folder}"):
            files.make_folder(self.folder)
        self._check_folder()
        self._paths.forget_disk()
        self._synced_names.clear()

    def _check_folder(self) -> None:
        with explained(f"use the folder {self.folder}"):
            os.stat(self.folder)
            if not os.access(self.folder, os.W_OK | os.X_OK):
                raise PermissionError("it is not writable")

    @contextmanager
    def _refusing(self, name: bytes, output: Output | None = None) -> Iterator[None]:
        """Turns trouble with one name into its refusal."""
        lasts = True
        try:
            yield
            return
        except Refusal as refusal:
            sentence = str(refusal)
        except UnicodeError:
            sentence = f"Can't write {self._paths.shown(name)}: the system's encoding lacks it."
        except OSError as error:
            action = f"write {self._paths.shown(name)}"
            if error.errno in _SHARED_TROUBLE:
                with explained(action):
                    raise
            self._check_folder()
            cause, lasts = error.strerror or error, error.errno in _LASTING_TROUBLE
            if error.errno == errno.EFBIG and output:
                size = format_size(output.file.size)
                cause = f"{size} is too large for one file here (FAT32 holds under 4 GiB)"
            sentence = f"Can't {action}: {cause}."
        self.refused.setdefault(name, sentence)
        if lasts:
            self.refused_for_good.add(name)
        if output:
            output.refused = True
            output.remove_part()

    def _examine(self, file: File, segment_bytes: int, owner: bytes) -> Output:
        segments = segments_of(file.size, file.ids, segment_bytes)
        path = self._paths.locate(file.name)
        hidden = f".codedcache-{digest(owner + file.name)[:12].hex()}.part"
        part = os.path.join(os.path.dirname(path), hidden)
        version = content.Version(file.size, segment_bytes, digest(file.ids))
        output = Output(file, path, part, segments, version)
        if status := content.status_of(path):
            output.present = content.identical(path, status, segments)
            output.replaces = not output.present
        return output

    def _accept(self, output: Output) -> None:
        if output.replaces:
            self._check_replaceable(output.path)
        self._paths.reserve(output.file.name)
        self._accepted.add(output.path)
        if output.present:
            output.remove_part()
            self.done[output.file.name] = output
        else:
            check_size(output.path, output.file.size)
            output.resume()

    def _check_replaceable(self, path: str) -> None:
        spelling = self._paths.spelling(path)
        if spelling is None:
            raise collision(path, "another file")
        is_folder = stat.S_ISDIR(os.lstat(path).st_mode)
        if spelling != path and (is_folder or self._is_another_output(spelling, path)):
            raise collision(path, spelling)
        if is_folder:
            raise Refusal(f"{path} is a folder; move it out of the way.")
        if self._force or (self._update and self._is_unedited(path)):
            return
        if self._update and self._record.versions(path):
            raise Refusal(f"{path} was changed after it was fetched; {self._advice}.")
        raise Refusal(f"{path} exists and differs from the library's; {self._advice}.")

    def _is_another_output(self, spelling: str, path: str) -> bool:
        """Whether the file at the path was fetched under its other spelling, now or earlier."""
        if spelling in self._accepted:
            return True
        return self._is_unedited(spelling) and not self._is_unedited(path)

    def _is_unedited(self, path: str) -> bool:
        return any(content.is_version(path, each) for each in self._record.versions(path))

    def _rename(self, output: Output) -> None:
        """Gives a whole part file its name. Another file may have got that name meanwhile."""
        if not os.path.lexists(output.path):
            try:
                files.rename_new(output.part, output.path)
                return
            except FileExistsError:
                pass
        # Another client may have fetched it into the same folder.
        if content.identical(output.path, os.lstat(output.path), output.segments):
            os.unlink(output.part)
            return
        self._check_replaceable(output.path)
        output.inherit_permissions(self._record.was_executable(output.path))
        files.rename_over(output.part, output.path)
        output.replaces = True


def _lacking_bytes(output: Output) -> int:
    return sum(segment.size for segment in output.lacking.values())


def _unrefused(outputs: Sequence[Output]) -> list[Output]:
    return [output for output in outputs if not output.refused]
