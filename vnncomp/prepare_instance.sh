#!/usr/bin/env bash
# prepare_instance.sh v1 CATEGORY ONNX VNNLIB
# Fails, which skips the instance, unless it is a native gcnbench one. Nothing is kept for run_instance.sh.
source "$(dirname "$0")/common.sh"
"$GCNBENCH" verify --network "${3:?ONNX}" --verifier interval -- "${4:?VNNLIB}" >/dev/null
