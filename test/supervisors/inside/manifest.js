// The manual's pod, fitted to this cluster and to a case.
import { call, PODS } from './api.js';
import { IMAGE, NODE } from './cluster.js';
import { read } from './shell.js';

/** The manual's watch command names this pod. One case runs at a time. */
export const POD = 'app';

export async function writeManifest(folder, given) {
  const { program = 'service.js', mode, events, cores, limits, liveness, emptyDir } = given;
  const { containers, ...spec } = await parseSnippet();
  const env = { MODE: mode, EVENTS: events, OUT: '/out' };
  if (cores) Object.assign(env, { CORES: cores, LD_PRELOAD: '/app/large-host.so' });
  const container = {
    ...containers[0],
    image: IMAGE,
    imagePullPolicy: 'Never',
    command: ['node', program],
    workingDir: '/app',
    env: [
      ...containers[0].env,
      ...Object.entries(env).map(([name, value]) => ({ name, value: String(value) })),
    ],
    volumeMounts: [
      { name: 'node', mountPath: '/usr/local', readOnly: true },
      { name: 'app', mountPath: '/app', readOnly: true },
      { name: 'out', mountPath: '/out' },
    ],
    ...(limits && { resources: { limits } }),
    ...(liveness && changeLiveness(containers[0].livenessProbe, liveness)),
    ...(program !== 'service.js' && { readinessProbe: null, livenessProbe: null }),
    ...given.container,
  };
  return {
    metadata: { name: POD },
    spec: {
      ...spec,
      nodeName: NODE,
      hostNetwork: true,
      dnsPolicy: 'Default',
      restartPolicy: liveness ? 'Always' : 'Never',
      containers: [container],
      volumes: [
        { name: 'node', hostPath: { path: '/srv/node' } },
        { name: 'app', hostPath: { path: '/srv/app' } },
        { name: 'out', ...(emptyDir ? { emptyDir: {} } : { hostPath: { path: folder } }) },
      ],
      ...given.spec,
    },
  };
}

/** The API server parses the YAML, and refuses a field that it does not know. */
async function parseSnippet() {
  const yaml = `apiVersion: v1\nkind: Pod\nmetadata: { name: manual }\n${read('/srv/pod.yaml')}`;
  const { spec } = await call(`${PODS}?dryRun=All&fieldValidation=Strict`, 'POST', yaml);
  return spec;
}

/** The startup probe keeps a quick liveness probe from failing before the server listens. */
function changeLiveness(probe, changes) {
  return {
    livenessProbe: { ...probe, ...changes },
    startupProbe: { ...probe, periodSeconds: 1, failureThreshold: 60 },
  };
}
