// Runs a pod under the manual's manifest, and stops it.
import { existsSync } from 'node:fs';
import { KUBELET_ROOT } from './cluster.js';
import { writeManifest } from './manifest.js';
import { findReportedCode, isReady, makeOutput, readOutput } from './output.js';
import { Pod } from './pod.js';
import { until } from './shell.js';
import { send, STOPS } from './stops.js';

export { startCluster as setUp } from './cluster.js';

export async function runCase(given) {
  const output = makeOutput();
  const pod = await Pod.create(await writeManifest(output, given));
  const folder = given.emptyDir
    ? `${KUBELET_ROOT}/pods/${pod.uid}/volumes/kubernetes.io~empty-dir/out`
    : output;
  try {
    await until('the start', () => pod.ending || (isReady(folder) && pod.container.ready));
    const wasReady = isReady(folder);
    await pod.followLog();
    if (given.request) void send(given.request);
    const seen = await STOPS[given.stop ?? 'delete'](pod);
    if (given.emptyDir) await until('the volume to go', () => !existsSync(folder));
    return { ...readEnding(pod), ...readOutput(folder), wasReady, ...seen };
  } finally {
    await pod.dispose();
  }
}

function readEnding({ ending: { exitCode, reason, message = '' }, log, peakMiB }) {
  return {
    code: exitCode,
    reason,
    peakMiB,
    reported: findReportedCode(message),
    messageBytes: Buffer.byteLength(message),
    hasSummary: /"summary":"[^"]+"}$/m.test(message),
    logged: Number(/^lastrites: .* exit (\d+) after/m.exec(log)?.[1]),
    log: log.slice(-1000),
  };
}
