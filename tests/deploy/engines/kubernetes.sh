#!/bin/bash
# Runs a Kubernetes of one machine, with Traefik.
source "$(dirname "$0")/apart.sh"

# Both ends are in this namespace, so no packet can leave it.
ip link add eth0 type veth peer name nowhere
ip address add $ADDRESS/24 dev eth0
ip link set nowhere up
ip link set eth0 up
ip route add default via 10.77.0.254

cat >containerd.toml <<END
version = 2
[plugins."io.containerd.internal.v1.opt"]
path = "/var/lib/opt"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "docker.io/library/infida-test-pause:latest"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {bin_dir = "/usr/lib/cni", conf_dir = "$PWD/cni"}
END
mkdir cni
cat >cni/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [
  {"type": "bridge", "isDefaultGateway": true, "hairpinMode": true,
   "ipam": {"type": "host-local", "subnet": "10.78.0.0/24"}},
  {"type": "portmap", "capabilities": {"portMappings": true}}]}
END
cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {webhook: {enabled: false}, anonymous: {enabled: true}}
authorization: {mode: AlwaysAllow}
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
failSwapOn: false
oomScoreAdj: 0
clusterDNS: [$ADDRESS]
clusterDomain: cluster.local
resolvConf: ""
nodeLeaseDurationSeconds: 8
# A deleted image could not be pulled again.
evictionHard: {memory.available: 1Mi}
imageGCHighThresholdPercent: 100
END
cat >Corefile <<END
. {
    bind $ADDRESS
    hosts $PWD/services {
        ttl 1
        reload 1s
    }
}
END
openssl genrsa -out accounts.key 2048
echo 'test,admin,admin,system:masters' >tokens.csv
config() {
    cat <<END
apiVersion: v1
kind: Config
current-context: test
clusters: [{name: test, cluster: {server: "https://$1:6443", insecure-skip-tls-verify: true}}]
users: [{name: test, user: {token: test}}]
contexts: [{name: test, context: {cluster: test, user: test}}]
END
}
# The kubelet has an address of its own for the control plane, which a test can block.
config 127.0.0.2 >kubelet.conf
config 127.0.0.1 >admin.conf
export KUBECONFIG=$PWD/admin.conf

start() { "$@" >"log/$1.log" 2>&1 & }
start containerd --config containerd.toml
start coredns
start etcd --data-dir /var/lib/etcd
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir certificates \
    --advertise-address $ADDRESS --service-cluster-ip-range 10.79.0.0/24 \
    --token-auth-file tokens.csv --service-account-issuer https://machine \
    --service-account-key-file accounts.key --service-account-signing-key-file accounts.key \
    --kubelet-preferred-address-types InternalIP \
    --default-unreachable-toleration-seconds 1
until kubectl get --raw /readyz &>/dev/null; do sleep 0.5; done
start kube-controller-manager --kubeconfig admin.conf --leader-elect=false --secure-port 0 \
    --root-ca-file certificates/apiserver.crt \
    --node-monitor-period 1s --node-monitor-grace-period 15s
start kube-scheduler --kubeconfig admin.conf --leader-elect=false --secure-port 0
start kubelet --kubeconfig kubelet.conf --config kubelet.yaml --node-ip $ADDRESS
start kube-proxy --kubeconfig admin.conf --oom-score-adj 0 --conntrack-max-per-core 0 \
    --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0
start traefik --providers.kubernetesingress --entrypoints.web.address=:80 \
    --entrypoints.websecure.address=:443 --entrypoints.websecure.http.tls \
    --global.checknewversion=false
wait
