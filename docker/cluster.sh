# shellcheck shell=bash
# What slurm-trial and hosts-trial share. They source this file, and it is not run by itself.

root=$(dirname "$(dirname "$(readlink -f "$0")")")
say() { echo "${0##*/}: $1"; }
fail() { say "$1" >&2; exit 1; }

require() {
  ((EUID == 0)) || fail "run this as root."
  for tool in unshare ip pkill "$@"; do
    command -v "$tool" >/dev/null || fail "install $tool, then try again."
  done
}

# Starts the script again with its own processes, mounts, host name and network, which has only a
# loopback. So nothing outside can reach what it starts, and the kernel ends all that with it.
# The script then has a folder, $store, which is kept only if it is in a folder that is given here.
isolate() {
  if [[ -n ${TRIAL_STORE:-} ]] && (($$ == 1)); then
    store=$TRIAL_STORE
    mount -t tmpfs -o mode=755 tmpfs /run
    unset XDG_CACHE_HOME XDG_CONFIG_HOME EPIFEM_CACHE MPLCONFIGDIR TMPDIR
    return
  fi
  EPIFEM_ENV=$("$root/launch" python -c 'import sys; print(sys.prefix)')
  export EPIFEM_ENV
  kept=${1:-}
  [[ -z $kept ]] || mkdir -p "$kept"
  store=$(readlink -f "$(mktemp -d --tmpdir="$kept" trial.XXXX)")
  trap clean_up EXIT
  TRIAL_STORE=$store unshare --pid --mount-proc --uts --net --kill-child "$0" &
  wait $!
  exit
}

clean_up() {
  trap '' INT TERM HUP # a second signal must not cut this short
  for job in $(jobs -pr); do pkill -KILL --parent "$job" || true; done
  wait
  if [[ $kept ]]; then say "its files are in $store"; else rm -rf --one-file-system "$store"; fi
}

# Repeats a command until it succeeds. The first argument says what is awaited.
await() {
  local deadline=$((SECONDS + 300))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "waited in vain for $1."
    sleep 0.05
  done
}

# Prints the process numbers of the ranks. Only the trial's own processes are in its /proc.
ranks() { grep -lsz '^PMI_RANK=' /proc/[0-9]*/environ | cut -d/ -f3 || true; }

# Suspends the 2 ranks of the run in a folder once they are past t = 2, and lists them in $held.
# The run is then unfinished for as long as is needed, however fast the machine is.
hold() {
  await "the run in $1 to reach t = 2" test -e "$1/fields/000002.pvtu"
  mapfile -t held < <(ranks)
  ((${#held[@]} == 2)) || fail "the run in $1 does not have 2 ranks."
  kill -STOP "${held[@]}"
}

# Checks the results folders that are given, as one of the functions of cluster_checks.py does.
check() { "$root/launch" python "$root/docker/cluster_checks.py" "$@"; }
