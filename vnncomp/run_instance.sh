#!/usr/bin/env bash
# run_instance.sh v1 CATEGORY ONNX VNNLIB RESULT_FILE TIMEOUT
source "$(dirname "$0")/common.sh"
result="${5:?RESULT_FILE}"
# Starting Python and writing the witness take a few of the seconds.
seconds="$(LC_ALL=C awk -v limit="${6:?TIMEOUT}" 'BEGIN { print (limit > 8 ? limit - 4 : limit / 2) }')"
"$GCNBENCH" verify --network "$3" --verifier "$verifier" --timeout "$seconds" --result-file "$result" -- "$4" ||
  echo error >"$result"
