"""Exit with 0 if the dask scheduler or worker in this container answers its health route."""

import sys
from http.client import HTTPConnection

connection = HTTPConnection("127.0.0.1", 8787, timeout=4)
try:
    connection.request("GET", "/health")
    sys.exit(connection.getresponse().status != 200)
except OSError as error:
    sys.exit(f"No answer: {error}")
