// A cluster of one node: containerd, etcd, the API server and the kubelet. It has no scheduler,
// controllers or network plugin, so a pod names its node and uses the node's network.
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, openSync, writeFileSync } from 'node:fs';
import { CERTIFICATE, getStatus, SERVER, TOKEN } from './api.js';
import { packImage } from './images.js';
import { read, sh, until } from './shell.js';

export const NODE = 'guest';
/** A second address of `lo`, since the kubelet refuses 127.0.0.1. Probes are sent there. */
export const NODE_IP = '10.0.0.1';
export const IMAGE = 'localhost/app:1';
/** A tmpfs, since etcd and containerd wait for the disk at every step. */
const STATE = '/run/cluster';
export const KUBECONFIG = `${STATE}/kubeconfig`;
export const KUBELET_ROOT = `${STATE}/kubelet`;

const SANDBOX_IMAGE = 'localhost/sandbox:1';
const KEY = '/srv/cluster.key';
const SOCKET = `${STATE}/containerd.sock`;
const logs = [];

export async function startCluster() {
  mkdirSync(STATE);
  sh(`mount -t tmpfs none ${STATE} && ip address add ${NODE_IP}/32 dev lo`);
  try {
    await startContainerd();
    await startApiServer();
    await startKubelet();
  } catch (error) {
    for (const log of logs) console.error(`${log}:\n${read(log).slice(-1200)}`);
    throw error;
  }
}

async function startContainerd() {
  const config = `version = 2
    root = "${STATE}/containerd"
    state = "${STATE}/containerd-state"
    grpc.address = "${SOCKET}"
    [plugins."io.containerd.grpc.v1.cri"]
    sandbox_image = "${SANDBOX_IMAGE}"
    disable_apparmor = true`;
  startDaemon('containerd', { config: save('containerd.toml', config) });
  // Like the usual `pause`, tini waits and reaps. It is PID 1 under shareProcessNamespace.
  const [tini, sleep] = ['/usr/bin/tini', '/usr/bin/sleep'];
  const images = [
    packImage(SANDBOX_IMAGE, [tini, sleep], [tini, '--', sleep, 'infinity']),
    packImage(IMAGE, ['/srv/node/bin/node']),
  ];
  await until('containerd', () => existsSync(SOCKET));
  for (const image of images) sh(`ctr -a ${SOCKET} -n k8s.io images import ${image}`);
}

async function startApiServer() {
  startDaemon('etcd', { 'data-dir': `${STATE}/etcd` });
  startDaemon('kube-apiserver', {
    'etcd-servers': 'http://127.0.0.1:2379',
    'bind-address': '127.0.0.1',
    'advertise-address': NODE_IP,
    'tls-cert-file': CERTIFICATE,
    'tls-private-key-file': KEY,
    'token-auth-file': save('tokens', `${TOKEN},admin,admin,system:masters\n`),
    'service-account-issuer': SERVER,
    'service-account-key-file': CERTIFICATE,
    'service-account-signing-key-file': KEY,
    'service-cluster-ip-range': '10.96.0.0/24',
    'disable-admission-plugins': 'ServiceAccount',
    'endpoint-reconciler-type': 'none',
    'kubelet-preferred-address-types': 'InternalIP',
  });
  await untilFound('/readyz');
  await untilFound('/api/v1/namespaces/default');
}

async function startKubelet() {
  const access = {
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [{ name: NODE, cluster: { server: SERVER, 'certificate-authority': CERTIFICATE } }],
    users: [{ name: NODE, user: { token: TOKEN } }],
    contexts: [{ name: NODE, context: { cluster: NODE, user: NODE } }],
    'current-context': NODE,
  };
  const config = {
    apiVersion: 'kubelet.config.k8s.io/v1beta1',
    kind: 'KubeletConfiguration',
    containerRuntimeEndpoint: `unix://${SOCKET}`,
    cgroupDriver: 'cgroupfs',
    tlsCertFile: CERTIFICATE,
    tlsPrivateKeyFile: KEY,
    // The API server asks for logs with no certificate of its own.
    authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
    authorization: { mode: 'AlwaysAllow' },
    resolvConf: '',
    makeIPTablesUtilChains: false,
    localStorageCapacityIsolation: false,
    imageGCHighThresholdPercent: 100,
  };
  writeFileSync(KUBECONFIG, JSON.stringify(access));
  startDaemon('kubelet', {
    config: save('kubelet.json', JSON.stringify(config)),
    kubeconfig: KUBECONFIG,
    'root-dir': KUBELET_ROOT,
    'hostname-override': NODE,
    'node-ip': NODE_IP,
  });
  await untilFound(`/api/v1/nodes/${NODE}`);
}

/** It ends with the guest. */
function startDaemon(program, flags) {
  const log = `${STATE}/${program}.log`;
  logs.push(log);
  const fd = openSync(log, 'a');
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  spawn(program, args, { stdio: ['ignore', fd, fd] }).unref();
}

function save(name, content) {
  writeFileSync(`${STATE}/${name}`, content);
  return `${STATE}/${name}`;
}

function untilFound(path) {
  return until(path, async () => (await getStatus(path)) === 200, { every: 1000 });
}
