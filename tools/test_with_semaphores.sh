#!/usr/bin/env bash
# Runs the store's tests on Linux, with LMDB built to lock with POSIX semaphores as it does on macOS.
# It needs a C compiler, and the environment that `make test` creates. Further arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT

CFLAGS="-O2 -DMDB_USE_POSIX_SEM=1" .venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --no-cache-dir --no-deps --no-binary lmdb --target "$build" "lmdb==$(.venv/bin/python -c 'import lmdb; print(lmdb.__version__)')"
grep -q "/MDBw" "$build"/lmdb/cpython*.so # the name of the writer's semaphore, which shows that the flag took effect
PYTHONPATH="$build${PYTHONPATH:+:$PYTHONPATH}" .venv/bin/python -m pytest "${@:-tests/store}"
