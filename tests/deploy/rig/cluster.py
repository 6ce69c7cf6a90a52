"""The control plane and the node, as plain processes. They end with their PID namespace."""

import json
import resource
import secrets
import subprocess
from pathlib import Path

from tests.deploy.rig.images import PAUSE
from tests.deploy.rig.isolation import BRIDGE, NODE, NODE_IP, POD_RANGE, SERVICE_RANGE
from tests.deploy.rig.shell import call, require, say, succeeds, wait_for

CNI_PLUGINS = "/usr/lib/cni"
_ETCD = "http://127.0.0.1:2379"
_VOLUME_PLUGINS = "/var/lib/kubelet/volume-plugins"


def kubectl(*words, **options):
    return call("kubectl", *words, **options)


def get(*words):
    return json.loads(kubectl("get", *words, "-o", "json"))


def create(kind, name, spec):
    document = {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "spec": spec}
    kubectl("create", "-f", "-", input=json.dumps(document))


class Cluster:
    def __init__(self, scratch, logs):
        self.scratch, self.logs, self._folder = scratch, logs, scratch / "cluster"
        self._folder.mkdir()
        self._processes = {}
        self._config = self._folder / "kubeconfig"

    def start(self, archives):
        say("Starting the cluster")
        self._start_runtime()
        self._start_control_plane()
        self.wait_for("containerd", lambda: succeeds("ctr", "version"))
        for archive in archives:
            call("ctr", "--namespace", "k8s.io", "images", "import", archive)
        self._start_node()
        self.wait_for(
            "the node", lambda: succeeds("kubectl", "wait", "--for=condition=Ready", f"node/{NODE}")
        )
        say(f"Kubernetes {get('node', NODE)['status']['nodeInfo']['kubeletVersion']} is ready")

    def wait_for(self, what, condition, seconds=600):
        def checked():
            ended = [name for name, process in self._processes.items() if process.poll() is not None]
            for name in ended:
                require(False, f"{name} has ended:\n{(self.logs / f'{name}.log').read_text()[-2000:]}")
            return condition()

        return wait_for(what, checked, seconds)

    def describe(self):
        script = "kubectl get pods,deployments,jobs; kubectl get events --sort-by .lastTimestamp | tail -n 30"
        return subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout

    def _spawn(self, program, **flags):
        words = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        with (self.logs / f"{program}.log").open("wb") as log:
            self._processes[program] = subprocess.Popen([program, *words], stdout=log, stderr=log)

    def _write(self, name, content):
        path = self._folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    def _start_runtime(self):
        addresses = {"type": "host-local", "subnet": POD_RANGE, "routes": [{"dst": SERVICE_RANGE}]}
        bridge = {
            "type": "bridge",
            "bridge": BRIDGE,
            "isGateway": True,
            "hairpinMode": True,
            "ipam": addresses,
        }
        network = self._write(
            "cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]}
        )
        settings = f"""
            version = 2
            disabled_plugins = ["io.containerd.internal.v1.opt"]
            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "{PAUSE}"
            disable_apparmor = true
            restrict_oom_score_adj = true
            cni = {{ bin_dir = "{CNI_PLUGINS}", conf_dir = "{network.parent}" }}
        """
        self._spawn("containerd", config=self._write("containerd.toml", settings))

    def _start_control_plane(self):
        key, certificate, token = self._folder / "key", self._folder / "certificate", secrets.token_hex()
        subject = "-subj", f"/CN={NODE}", "-addext", f"subjectAltName=IP:{NODE_IP},IP:{SERVICE_RANGE[:-4]}1"
        call(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            *subject,
            "-keyout",
            key,
            "-out",
            certificate,
        )
        server = {"server": f"https://{NODE_IP}:6443", "certificate-authority": str(certificate)}
        access = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": NODE, "cluster": server}],
            "users": [{"name": NODE, "user": {"token": token}}],
            "contexts": [{"name": NODE, "context": {"cluster": NODE, "user": NODE}}],
            "current-context": NODE,
        }
        self._write(self._config.name, access)
        (Path.home() / ".kube").mkdir(parents=True)
        (Path.home() / ".kube" / "config").write_text(json.dumps(access))  # which the manual's commands edit
        self._spawn(
            "etcd", data_dir=self._folder / "etcd", listen_client_urls=_ETCD, advertise_client_urls=_ETCD
        )
        self._spawn(
            "kube-apiserver",
            etcd_servers=_ETCD,
            advertise_address=NODE_IP,
            bind_address=NODE_IP,
            service_cluster_ip_range=SERVICE_RANGE,
            tls_cert_file=certificate,
            tls_private_key_file=key,
            token_auth_file=self._write("tokens", f"{token},{NODE},1,system:masters\n"),
            authorization_mode="RBAC",
            service_account_issuer=server["server"],
            service_account_key_file=key,
            service_account_signing_key_file=key,
            kubelet_preferred_address_types="InternalIP",
        )
        self.wait_for("the API server", lambda: succeeds("kubectl", "get", "--raw", "/readyz"))
        alone = {"kubeconfig": self._config, "leader_elect": "false", "secure_port": 0}
        self._spawn("kube-scheduler", **alone)
        self._spawn(
            "kube-controller-manager",
            **alone,
            root_ca_file=certificate,
            flex_volume_plugin_dir=_VOLUME_PLUGINS,
            node_monitor_grace_period="10m",  # the machine may be busy
        )

    def _start_node(self):
        kubelet = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "address": NODE_IP,
            "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            "cgroupRoot": "/pods",
            "clusterDNS": [NODE_IP],
            "clusterDomain": "cluster.local",
            "resolvConf": "",
            "failSwapOn": False,
            "volumePluginDir": _VOLUME_PLUGINS,
            # It must not change the machine, nor react to what else runs there.
            "protectKernelDefaults": True,
            "enforceNodeAllocatable": [],
            "oomScoreAdj": int(Path("/proc/self/oom_score_adj").read_text()),
            "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
            "evictionHard": {"memory.available": "0%"},
            "imageGCHighThresholdPercent": 100,
        }
        self._spawn(
            "kubelet", config=self._write("kubelet.json", kubelet), kubeconfig=self._config, node_ip=NODE_IP
        )
        self._spawn(
            "kube-proxy",
            kubeconfig=self._config,
            cluster_cidr=POD_RANGE,
            oom_score_adj=kubelet["oomScoreAdj"],
            conntrack_max_per_core=0,  # 0 leaves a setting as it is
            conntrack_tcp_timeout_established=0,
            conntrack_tcp_timeout_close_wait=0,
        )
        zones = (
            f". {{\nbind {NODE_IP}\nkubernetes cluster.local {{\nkubeconfig {self._config} {NODE}\n}}\n}}\n"
        )
        self._spawn("coredns", conf=self._write("Corefile", zones))
