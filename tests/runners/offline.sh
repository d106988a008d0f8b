#!/usr/bin/env bash
# Run a command in a network namespace that has only loopback.
set -euo pipefail

namespaces=(--net --uts)
if [[ $EUID -ne 0 ]]; then
    namespaces+=(--map-root-user)
fi
unset http_proxy https_proxy grpc_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
export PATH="$PATH:/usr/sbin:/sbin"

# What `ip link set lo up; hostname localhost` does, with no need of either program. Servers give
# their clients the host's name, which has to resolve without DNS.
set_up='
import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
socket.sethostname("localhost")
'
exec unshare "${namespaces[@]}" sh -ec 'python3 -I -c "$0"; exec "$@"' "$set_up" "$@"
