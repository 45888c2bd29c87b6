"""The zarr archive: its format, commit protocol and locking."""
