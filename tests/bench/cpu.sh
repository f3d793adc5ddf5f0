# shellcheck shell=bash
# Measures a server's CPU time. Source it after tests/support/lib.sh.

ticks() {
    awk '{ print $14 + $15 }' "/proc/$1/stat"
}

# cpu_per_reply PID URL [WRK_FLAG...]: microseconds of user and system time, with 64 requests in flight from core 1.
cpu_per_reply() {
    local before report
    before=$(ticks "$1")
    report=$(taskset -c 1 wrk -t1 -c64 -d"${DURATION:-4s}" "${@:3}" "$2")
    [[ $report != *Non-2xx* && $report != *"Socket errors"* ]] || fail "$2 failed: $report"
    awk -v ticks=$(($(ticks "$1") - before)) -v hz="$(getconf CLK_TCK)" \
        '/requests in/ { print ticks / hz * 1e6 / $1 }' <<<"$report"
}

# summary COLUMN: the median of a column of $scratch/results, with its range.
summary() {
    cut -d' ' -f"$1" "${scratch:?}/results" | sort -g |
        awk '{ v[NR] = $1 } END { printf "%.2f (%.2f to %.2f)", v[int((NR + 1) / 2)], v[1], v[NR] }'
}
