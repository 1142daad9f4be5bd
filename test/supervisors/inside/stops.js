// The ways in which a pod is stopped. Each returns what it saw meanwhile.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { getStatus } from './api.js';
import { KUBECONFIG, NODE_IP } from './cluster.js';
import { findReportedCode } from './output.js';
import { until } from './shell.js';

export const STOPS = {
  delete: (pod) => pod.delete(),

  /** One request outlasts the `delay`. Twenty more come after SIGTERM, as from a late balancer. */
  async 'delete under requests'(pod) {
    const requests = [send('/slow')];
    const deleted = pod.delete();
    let readiness;
    await until('SIGTERM', async () => (readiness = await send('/ready')) !== 200);
    for (let count = 0; count < 20; count++) {
      requests.push(send(`/late/${count}`));
      await sleep(150);
    }
    const answered = (await Promise.all(requests)).filter((status) => status === 200).length;
    await deleted;
    return { readiness, answered, failed: requests.length - answered };
  },

  /** The manual's command for the report of a deleted pod. */
  async 'delete under kubectl'(pod) {
    const kubectl = spawn('sh', ['/srv/watch-report.sh'], {
      env: { ...process.env, KUBECONFIG, HOME: '/root' },
      stdio: ['ignore', 'pipe', 'inherit'],
      detached: true,
    });
    let printed = '';
    kubectl.stdout.on('data', (text) => (printed += text));
    try {
      await until("kubectl's first line", () => printed);
      await pod.delete();
      await sleep(1000);
    } finally {
      process.kill(-Number(kubectl.pid));
    }
    return { watched: findReportedCode(printed), afterwards: await getStatus(pod.path) };
  },

  /** The kubelet does it, when the liveness probe fails. */
  async restart(pod) {
    await until('a restart', () => pod.container.restartCount > 0);
    return { restarts: pod.container.restartCount };
  },
};

/** Returns the status, or the code of the error. */
export function send(path) {
  return once(get({ host: NODE_IP, port: 8080, path, agent: false }), 'response').then(
    ([response]) => response.resume().statusCode,
    (error) => error.code,
  );
}
