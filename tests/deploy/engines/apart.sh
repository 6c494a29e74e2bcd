# The start of each cluster's script, which keeps all its files in the folder $1.
# The script is the first process of new network, mount, UTS, IPC and PID namespaces. So it changes
# nothing for the machine, and its end is the end of the cluster.
set -euo pipefail
[ $$ = 1 ] || { echo "namespaces.py shows how to start this" >&2; exit 1; }
cd "$1"
ADDRESS=10.77.0.1

hostname machine
ip link set lo up
mkdir -p log sysctl
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/lib
mount --bind log /var/log
mount --bind hosts /etc/hosts
# The kubelet or Docker writes these, and they would hold for the whole machine.
for name in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops} \
    kernel/keys/root_max{keys,bytes}; do
    cat "/proc/sys/$name" >"sysctl/${name##*/}"
    mount --bind "sysctl/${name##*/}" "/proc/sys/$name"
done
mount --make-rshared /
touch started
