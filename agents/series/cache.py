"""Files already read, so that a study of many days reads each once and a service still sees changes."""

import stat
import threading
from collections import OrderedDict
from collections.abc import Hashable
from pathlib import Path

from agents.series.formats.files import open_table
from agents.series.reading import Reading, read_table
from agents.series.spec import APPLIED_AFTER_READING, FileSeries, Quantity
from common.errors import InputError

# A row costs 32 bytes. Thirty members with four years of quarter-hours between them each just fit.
_MOST_ROWS = 5_000_000
_MOST_READINGS = 512

_readings: OrderedDict[Hashable, tuple[Hashable, Reading]] = OrderedDict()
_lock = threading.Lock()


def reading_of(path: Path, series: FileSeries, quantity: Quantity | None, timezone: str) -> Reading:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is a folder or a device, not a file")
        key = (str(path), series.model_dump_json(exclude=APPLIED_AFTER_READING), quantity, timezone)
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        with _lock:
            if key in _readings and _readings[key][0] == version:
                _readings.move_to_end(key)
                return _readings[key][1]
        table = open_table(path, series)
        reading = read_table(table, series, quantity, timezone)
    except MemoryError:
        raise InputError("there is not enough memory to read it; export a shorter period") from None
    except FileNotFoundError:
        raise InputError(f"there is no such file; looked for {path.absolute()}") from None
    except (OSError, UnicodeError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', error)}") from None
    with _lock:
        _readings[key] = version, reading
        _readings.move_to_end(key)
        while len(_readings) > _MOST_READINGS or (len(_readings) > 1 and _rows_held() > _MOST_ROWS):
            _readings.popitem(last=False)
    return reading


def _rows_held() -> int:
    return sum(len(reading.timeline.starts) for _, reading in _readings.values())
