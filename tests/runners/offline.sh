#!/usr/bin/env bash
# Run a command in a network namespace that has only loopback.
set -euo pipefail

namespaces=(--net --uts)
if [[ $EUID -ne 0 ]]; then
    namespaces+=(--map-root-user)
fi
unset http_proxy https_proxy grpc_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
export PATH="$PATH:/usr/sbin:/sbin"

# Beam's job service gives workers its host name, which has to resolve without DNS.
exec unshare "${namespaces[@]}" sh -ec 'ip link set lo up; hostname localhost; exec "$@"' sh "$@"
