"""A cluster's folder, which can be written again without losing a key or a user's edit."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from common.errors import GridpactError, InputError, trying_to
from common.protocol.keys import PublicKey, SecretKey
from common.system.files import make_folder, read_bytes, read_versioned, write_atomically, write_json
from common.system.logs import log

Files: TypeAlias = dict[str, bytes]  # by their paths within a folder

MANIFEST_FORMAT = 1
IMAGE_USER = 10001  # as in the Dockerfile
SCRIPTS = ("run", "books")
_PRIVATE = ("keys", "sites")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Owner:
    """Who owns the keys, and so whom the containers run as. Never root."""

    uid: int
    gid: int

    @staticmethod
    def of(folder: Path) -> "Owner":
        if os.name != "posix":
            return Owner(IMAGE_USER, IMAGE_USER)
        if os.geteuid():
            return Owner(os.geteuid(), os.getegid())
        if folder.exists() and (status := folder.stat()).st_uid:
            return Owner(status.st_uid, status.st_gid)
        return Owner(IMAGE_USER, IMAGE_USER)


class ClusterFolder:
    """Nothing reaches the disk before `write`, so bad input leaves the folder as it was."""

    def __init__(self, path: Path) -> None:
        self.path, self._manifest = path, path / ".written.json"
        self._new_keys: dict[Path, SecretKey] = {}
        self._written: dict[str, list[str]] = {}  # the digests that a file of ours may have
        with trying_to(f"read {path}", InputError):
            self.owner = Owner.of(path)
            if self._manifest.exists():
                self._written = read_versioned(self._manifest, MANIFEST_FORMAT).get("files", {})
            elif path.is_dir() and any(path.iterdir()):
                raise InputError(f"{path} holds other files; give --out a new or empty folder")

    def key(self, party: str) -> PublicKey:
        path = self.path / "keys" / f"{party}.key"
        if os.path.lexists(path):
            return SecretKey.load(path).public
        return self._new_keys.setdefault(path, SecretKey()).public

    def write(self, files: Files) -> None:
        edited = [name for name in sorted(files.keys() | self._written.keys()) if self._edited(name, files)]
        if ours := [name for name in edited if name in files and not name.startswith("sites/")]:
            raise InputError(
                *(
                    f"{self.path / name} was edited and would be overwritten; move the change to the "
                    "community's own files or to compose.override.yaml, then delete it"
                    for name in ours
                )
            )
        make_folder(self.path)
        digests = {name: [_digest(content)] for name, content in files.items() if name not in edited}
        # Old and new both count as ours until the end, so that a run that broke off can be repeated.
        self._record(
            self._written | {name: self._written.get(name, []) + new for name, new in digests.items()}
        )
        try:
            for private in _PRIVATE:
                (self.path / private).mkdir(mode=0o700, exist_ok=True)
            for path, key in self._new_keys.items():
                key.save(path)
            for name in self._written.keys() - files.keys() - set(edited):
                (self.path / name).unlink(missing_ok=True)
            for name in digests:
                write_atomically(self.path / name, files[name], durable=False)
            for script in SCRIPTS:
                (self.path / script).chmod(0o755)
            self._record(digests)
            self._hand_over()
        except OSError as error:
            raise GridpactError(f"cannot write {error.filename or self.path}: {error.strerror}") from None
        for name in edited:
            log.warning(
                f"kept {self.path / name}, which was changed there; delete it to have it copied again"
            )

    def _edited(self, name: str, files: Files) -> bool:
        if not (self.path / name).exists():
            return False
        content = read_bytes(self.path / name)
        return content != files.get(name) and _digest(content) not in self._written.get(name, ())

    def _record(self, digests: dict[str, list[str]]) -> None:
        write_json(self._manifest, {"format": MANIFEST_FORMAT, "files": digests})

    def _hand_over(self) -> None:
        """Mounted files keep their owner and mode, and root's would be closed to the containers."""
        if os.name == "posix" and os.geteuid() == 0:
            for mounted in (*_PRIVATE, "community"):
                for path in (self.path / mounted, *(self.path / mounted).rglob("*")):
                    os.lchown(path, self.owner.uid, self.owner.gid)
