"""Users' Python code: loading it from a file, sending it elsewhere, and noticing an edit."""

from abcdist.simulators.usercode.identity import fingerprint, source_of
from abcdist.simulators.usercode.loading import load_function, user_traceback
from abcdist.simulators.usercode.packing import pack, unpack

__all__ = ["fingerprint", "load_function", "pack", "source_of", "unpack", "user_traceback"]
