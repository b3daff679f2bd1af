#!/usr/bin/env bash
# install_tool.sh v1
source "$(dirname "$0")/common.sh"
make -C "$root" .venv/installed
# This compiles and caches the kernels, so that no instance pays for it.
"$root/.venv/bin/gcnbench" check-verifier "$verifier"
