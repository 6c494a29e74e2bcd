#!/bin/bash
# Runs two Docker Engines: a manager, and on a network of its own the worker that runs everything.
source "$(dirname "$0")/apart.sh"
MANAGER=10.77.0.2

mount -t tmpfs tmpfs /etc/docker
# There is no default route, so no packet can leave these two namespaces.
ip netns add manager
ip link add eth0 type veth peer name eth0 netns manager
ip address add $ADDRESS/24 dev eth0
ip link set eth0 up
ip -n manager address add $MANAGER/24 dev eth0
ip -n manager link set eth0 up
ip -n manager link set lo up

nsenter --net=/run/netns/manager unshare --uts --mount sh -ec '
    hostname manager
    mount -t tmpfs tmpfs /run
    mount -t tmpfs tmpfs /etc/docker
    exec dockerd --data-root /run/data --storage-driver vfs --host "unix://$PWD/manager.sock"
' >log/manager.log 2>&1 &
dockerd --cgroup-parent /infida-test --host "unix://$PWD/machine.sock" >log/machine.log 2>&1 &

manager() { docker --host "unix://$PWD/manager.sock" "$@"; }
machine() { docker --host "unix://$PWD/machine.sock" "$@"; }
until manager version &>/dev/null && machine version &>/dev/null; do sleep 0.5; done
manager swarm init --advertise-addr $MANAGER --availability drain
machine swarm join --token "$(manager swarm join-token --quiet worker)" $MANAGER
touch joined
wait
