# Sourced by the other scripts. `ensure_environment [EXTRAS]` makes .venv on first use, and again
# when pyproject.toml changes, and puts it on PATH.

root=$(cd "$(dirname "$0")/.." && pwd)
venv=${CAMPAIGN_VENV:-$root/.venv}

find_python() {
  for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 python; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      return
    fi
  done
  echo "Campaign needs Python 3.11 or later. Install it, or name it in \$PYTHON." >&2
  exit 2
}

ensure_environment() {
  stamp=$venv/installed${1:+-$1}
  wanted="$root $(cksum <"$root/pyproject.toml")"
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    find_python
    echo "Installing Campaign into $venv. This happens once." >&2
    "$python" -m venv "$venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
      --editable "$root${1:+[$1]}" >&2
    echo "$wanted" | tee "$venv/installed" >"$stamp"
  fi
  PATH=$venv/bin:$PATH
}
