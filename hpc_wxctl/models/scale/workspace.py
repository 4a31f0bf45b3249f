"""A process's scratch folder: inputs made ready once, and a fresh folder for each run."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hpc_wxctl.grid import Array
from hpc_wxctl.models.scale.config import Counts, RunConfig
from hpc_wxctl.models.scale.files import Inputs
from hpc_wxctl.models.scale.namelist import Namelist
from hpc_wxctl.models.scale.restart import add_to_tile
from hpc_wxctl.models.scale.retile import retile
from hpc_wxctl.models.scale.tiles import TileSet

CONFIG_NAME = "run.conf"


def tuned(namelist: Namelist, config: RunConfig, tiling: Counts) -> Namelist:
    """The namelist on another tiling, without the logs and timers that no one will read."""
    return (
        namelist.setting("PARAM_PRC_CARTESC", PRC_NUM_X=tiling.x, PRC_NUM_Y=tiling.y)
        .setting(
            "PARAM_ATMOS_GRID_CARTESC_INDEX",
            IMAXG=config.cells.x,
            JMAXG=config.cells.y,
            IMAX=None,
            JMAX=None,
        )
        .setting("PARAM_IO", IO_LOG_SUPPRESS=True, IO_LOG_NML_SUPPRESS=True)
        .setting("PARAM_PROF", PROF_RAP_LEVEL=0)
        .setting("PARAM_STATISTICS", STATISTICS_CHECKTOTAL=False)
    )


class Workspace:
    """Only tiles that SCALE-RM is known to open read-only are ever links to the user's files."""

    def __init__(self, scratch: Path, inputs: Inputs, restart: TileSet, tiling: Counts) -> None:
        self.scratch = scratch
        self._shared = scratch.absolute() / "shared"
        self._changing: list[Path] = []
        shutil.rmtree(self._shared, ignore_errors=True)
        folder = self._shared / "inputs"
        folder.mkdir(parents=True)
        for name, original in inputs.beside.items():
            shutil.copyfile(original, self._shared / name)
        for name, original in inputs.files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(original, folder / name)
        for name, basename in inputs.tile_sets.items():
            source, target = TileSet(basename, restart.tiling), TileSet(folder / name, tiling)
            if source.paths[0].samefile(restart.paths[0]):
                self._changing += target.paths
                retile(source, target)
            elif tiling != source.tiling or name in inputs.unsure:
                retile(source, target)
            else:
                for link, original in zip(target.paths, source.paths, strict=True):
                    link.symlink_to(original.absolute())

    @property
    def intact(self) -> bool:
        return (self._shared / "inputs").exists()

    @contextmanager
    def run_folder(self, namelist: Namelist, changes: Mapping[str, Array]) -> Iterator[Path]:
        """A folder from which SCALE-RM starts with these changes to its initial state."""
        with tempfile.TemporaryDirectory(prefix="run-", dir=self.scratch) as name:
            folder = Path(name).absolute()
            (folder / "inputs").mkdir()
            (folder / CONFIG_NAME).write_text(str(namelist), encoding="utf-8")
            for path in (*self._shared.iterdir(), *self._shared.glob("inputs/*")):
                own = folder / path.relative_to(self._shared)
                if changes and path in self._changing:
                    shutil.copyfile(path, own)
                    add_to_tile(own, changes)
                elif not own.exists():
                    own.symlink_to(path)
            yield folder
