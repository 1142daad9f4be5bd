// Creates a pod and follows it. Once a pod is deleted, only a watch has seen how it ended.
import { createInterface } from 'node:readline';
import { call, open, PODS } from './api.js';
import { read, until } from './shell.js';

export class Pod {
  #latest;
  #isGone = false;
  #streams = [];
  #sampler;
  log = '';
  peakMiB = 0;

  static async create(manifest) {
    const pod = new Pod(await call(PODS, 'POST', manifest));
    await pod.#watch();
    return pod;
  }

  constructor(created) {
    this.#latest = created;
    this.uid = created.metadata.uid;
    this.path = `${PODS}/${created.metadata.name}`;
    // The pod's cgroup is removed soon after its container has ended.
    const { qosClass } = created.status;
    const parent = qosClass === 'Guaranteed' ? '' : qosClass.toLowerCase();
    const peak = `/sys/fs/cgroup/kubepods/${parent}/pod${this.uid}/memory.peak`;
    this.#sampler = setInterval(() => {
      this.peakMiB = Math.max(this.peakMiB, Math.round(Number(read(peak)) / 2 ** 20));
    }, 100);
  }

  get container() {
    return this.#latest.status.containerStatuses?.[0] ?? {};
  }

  /** How the container's first run ended, if it has. */
  get ending() {
    return this.container.lastState?.terminated ?? this.container.state?.terminated;
  }

  /** As `kubectl logs --follow` does. */
  async followLog() {
    const stream = await this.#follow(`${this.path}/log?follow=true`);
    stream.on('data', (text) => (this.log += text));
  }

  async delete() {
    if (!this.#isGone) await call(this.path, 'DELETE');
    await until('the pod to go', () => this.#isGone);
  }

  async dispose() {
    await this.delete();
    clearInterval(this.#sampler);
    for (const stream of this.#streams) stream.destroy();
  }

  async #watch() {
    const { name, resourceVersion } = this.#latest.metadata;
    const query = `watch=true&fieldSelector=metadata.name=${name}&resourceVersion=${resourceVersion}`;
    const lines = createInterface({ input: await this.#follow(`${PODS}?${query}`) });
    lines.on('error', () => {}); // dispose() cuts the stream.
    lines.on('line', (line) => {
      const { type, object } = JSON.parse(line);
      this.#latest = object;
      this.#isGone = type === 'DELETED';
    });
  }

  async #follow(path) {
    const stream = await open(path);
    this.#streams.push(stream);
    return stream.setEncoding('utf8');
  }
}
