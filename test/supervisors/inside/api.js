// A client of the Kubernetes API. Starting kubectl for each call would take most of the run.
import { once } from 'node:events';
import { request } from 'node:https';
import { text } from 'node:stream/consumers';
import { read } from './shell.js';

export const SERVER = 'https://127.0.0.1:6443';
export const CERTIFICATE = '/srv/cluster.crt';
export const TOKEN = 'guest';
export const PODS = '/api/v1/namespaces/default/pods';

/** Returns the response as a stream. A body that is a string is sent as YAML. */
export async function open(path, method = 'GET', body) {
  const isYaml = typeof body === 'string';
  const headers = {
    authorization: `Bearer ${TOKEN}`,
    'content-type': isYaml ? 'application/yaml' : 'application/json',
  };
  const sent = request(SERVER + path, { method, headers, ca: read(CERTIFICATE) });
  const [response] = await once(sent.end(isYaml ? body : JSON.stringify(body)), 'response');
  return response;
}

export async function call(path, method = 'GET', body) {
  const response = await open(path, method, body);
  const answer = await text(response);
  if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${answer}`);
  return JSON.parse(answer);
}

/** Is 0 while the server does not listen. */
export function getStatus(path) {
  return open(path).then(
    (response) => response.resume().statusCode,
    () => 0,
  );
}
