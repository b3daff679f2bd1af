# Sourced by the three tool scripts. GCNBENCH names the command; by default it is the one that install_tool.sh made.
export -n SHELLOPTS  # the platform exports it, which would pass the options below on to every script that we start
set -euo pipefail
if [ "${1:-}" != v1 ]; then
  echo "error: the first argument must be the interface version v1, not '${1:-}'" >&2
  exit 2
fi
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
environment="$root/vnncomp/.venv"
GCNBENCH="${GCNBENCH:-$(PATH="$environment/bin:$root/.venv/bin:$PATH" command -v gcnbench || echo gcnbench)}"
verifier="${GCNBENCH_VERIFIER:-exact}"
