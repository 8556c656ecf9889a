#!/usr/bin/env bash
# Run the tests that pin known values on an emulated ARM64 machine, to show that stored data means the same there.
#
#     tools/test_on_arm64.sh [CHECKOUT [PYTEST ARGUMENTS...]]
#
# It needs Debian 12 with qemu-user-static, and neither root nor binfmt_misc. Debian's arm64 Python and the aarch64
# wheels are unpacked into a folder, so nothing is installed. The tests run on a copy of the checkout, which may be
# edited meanwhile. Set ARM64_FOLDER to keep the downloads and the compiled kernels for the next run.
set -euo pipefail
checkout="$(cd "${1:-$(dirname "$0")/..}" && pwd)"
tests=("${@:2}")
if [ ${#tests[@]} = 0 ]; then
    # The golden files, the hashes and shingles against their definitions in plain Python, and the entry points.
    tests=(tests/test_format.py tests/hashing/test_elements.py tests/ingest/test_shingling.py tests/compiled/test_entry.py)
fi
python="${PYTHON:-python3}"
cpu=neoverse-n1 # as in Graviton 2 and Ampere Altra.

if ! qemu="$(command -v qemu-aarch64-static)"; then
    echo "qemu-aarch64-static was not found. Install Debian's package qemu-user-static." >&2
    exit 1
fi
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
folder="$(realpath -m "${ARM64_FOLDER:-$work}")"
root="$folder/root"

mkdir "$work/checkout"
cp -r "$checkout"/{lshindex,tests,tools,benchmarks,pyproject.toml} "$work/checkout"

unpack_python() {
    local apt=(
        apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
        -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt"
        -o Debug::NoLocking=true
    )
    mkdir -p "$work/apt/lists/partial" "$work/apt/archives/partial" "$root"
    touch "$work/apt/status"
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends -y python3.11 libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
}

unpack_wheels() {
    local platforms=()
    for glibc in $(seq 17 36); do platforms+=(--platform "manylinux_2_${glibc}_aarch64"); done
    "$python" - "$checkout/pyproject.toml" >"$work/requirements.txt" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], "hypothesis", "pytest", sep="\n")
PYTHON
    cmp -s "$work/requirements.txt" "$folder/unpacked.txt" && return
    "$python" -m pip install --quiet --disable-pip-version-check --no-compile --upgrade --only-binary :all: \
        --python-version 3.11 --platform manylinux2014_aarch64 "${platforms[@]}" \
        --target "$root/usr/lib/python3/dist-packages" --requirement "$work/requirements.txt"
    cp "$work/requirements.txt" "$folder/unpacked.txt"
}

[ -f "$folder/unpacked.txt" ] || unpack_python
unpack_wheels

# Python takes this script for its own executable (-0), so the processes that tests start are emulated too.
cat >"$root/usr/bin/python" <<SCRIPT
#!/bin/sh
exec "$qemu" -cpu $cpu -L "$root" -0 "\$0" "$root/usr/bin/python3.11" "\$@"
SCRIPT
chmod +x "$root/usr/bin/python"

cd "$work/checkout"
export PYTHONPATH="$PWD" NUMBA_CACHE_DIR="$folder/kernels"
"$root/usr/bin/python" - <<'PYTHON'
import platform, numba, numpy
print(f"{platform.machine()}: Python {platform.python_version()}, numba {numba.__version__}, NumPy {numpy.__version__}")
PYTHON
"$root/usr/bin/python" -m pytest -p no:cacheprovider "${tests[@]}"
