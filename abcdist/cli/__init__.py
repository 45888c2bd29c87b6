"""The ``abcdist`` command."""
