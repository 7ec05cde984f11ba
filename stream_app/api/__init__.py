"""The Python API. Import its names from `stream_app`."""
