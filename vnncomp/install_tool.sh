#!/usr/bin/env bash
# install_tool.sh v1
# The competition's nodes have python3 and sudo, but neither make nor the part of venv that installs pip.
source "$(dirname "$0")/common.sh"
python="${PYTHON:-python3}"
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
  echo "error: gcnbench needs Python 3.11 or later; name one in PYTHON, or choose a newer image" >&2
  exit 2
fi
if ! "$python" -c 'import ensurepip' 2>/dev/null; then
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update
  "${as_root[@]}" apt-get install --yes --no-install-recommends \
    "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
fi
"$python" -m venv "$environment"
"$environment/bin/python" -m pip install --quiet --constraint "$root/constraints.txt" "$root"
# This compiles and caches the kernels, so that no instance pays for it.
"$environment/bin/gcnbench" check-verifier "$verifier"
