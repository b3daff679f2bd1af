# Sourced by the three tool scripts. GCNBENCH names the command; by default it is the one that install_tool.sh made.
set -euo pipefail
if [ "${1:-}" != v1 ]; then
  echo "error: the first argument must be the interface version v1, not '${1:-}'" >&2
  exit 2
fi
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
if [ -z "${GCNBENCH:-}" ]; then
  GCNBENCH="$root/.venv/bin/gcnbench"
  [ -x "$GCNBENCH" ] || GCNBENCH=gcnbench
fi
verifier="${GCNBENCH_VERIFIER:-exact}"
