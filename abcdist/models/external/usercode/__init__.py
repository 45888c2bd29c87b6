"""Users' Python code: loading it from a file, sending it elsewhere, and noticing an edit."""

from abcdist.models.external.usercode.fingerprints import fingerprint, source_of
from abcdist.models.external.usercode.loading import load_function, user_traceback
from abcdist.models.external.usercode.packing import edited_files, folder_of, pack, unpack
from abcdist.models.external.usercode.setup import leaving_no_trace

__all__ = [
    "edited_files",
    "fingerprint",
    "folder_of",
    "leaving_no_trace",
    "load_function",
    "pack",
    "source_of",
    "unpack",
    "user_traceback",
]
