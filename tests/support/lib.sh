# shellcheck shell=bash
# Shared by the scripts that run real nodes: a scratch folder, and servers that end with the script.

scratch=$(mktemp -d)
servers=()
# A command through which nodes are started, if any.
launcher=()
export CLOUDLET_LOG_LEVEL=warn CLOUDLET_{,GRPC_,ADMIN_}LISTEN=127.0.0.1:0

finish() {
    if ((${#servers[@]})); then
        kill "${servers[@]}" 2>/dev/null || true
        wait "${servers[@]}" 2>/dev/null || true
    fi
    rm -rf "$scratch"
}
trap finish EXIT

fail() {
    echo "error: $*" >&2
    exit 1
}

# need COMMAND...: fails unless each is installed.
need() {
    for command in "$@"; do
        command -v "$command" >/dev/null || fail "$command is not installed"
    done
}

# expect WHAT WANTED GOT
expect() {
    [[ $3 == "$2" ]] || fail "$1: wanted $(printf %q "$2"), got $(printf %q "$3")"
    echo "ok: $1"
}

# await COMMAND...: waits up to 20 seconds, or $patience, for the command to succeed.
await() {
    for _ in $(seq "$((${patience:-20} * 10))"); do
        "$@" && return
        sleep 0.1
    done
    fail "timed out waiting for: $*"
}

# start_node BINARY NAME FLAG...: starts a node on free ports. Its process id is the last of $servers.
start_node() {
    local binary=$1 name=$2
    shift 2
    rm -f "$scratch/$name.json"
    "${launcher[@]}" "$binary" serve --json --name "$name" --data-dir "$scratch/$name" "$@" >"$scratch/$name.json" &
    servers+=($!)
    await test -s "$scratch/$name.json"
}

# start_nginx: starts nginx as one process, with the directives on standard input in its http block.
start_nginx() {
    cat >"$scratch/nginx.conf" <<CONF
daemon off;
master_process off;
user $(id -un) $(id -gn);
pid $scratch/nginx.pid;
events { worker_connections ${nginx_connections:-1024}; }
http {
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 100000000;
    client_body_temp_path $scratch/temp;
    proxy_temp_path $scratch/temp;
    fastcgi_temp_path $scratch/temp;
    scgi_temp_path $scratch/temp;
    uwsgi_temp_path $scratch/temp;
    $(cat)
}
CONF
    nginx -e "$scratch/nginx.log" -c "$scratch/nginx.conf" &
    servers+=($!)
}

# address NAME KIND: where a node's http, grpc or admin address is.
address() {
    jq -r ".$2" "$scratch/$1.json"
}

# has_members NAME COUNT
has_members() {
    [[ $(curl -fsS "http://$(address "$1" admin)/api/v1/status" | jq '.members | length') == "$2" ]]
}
