import { execFileSync } from 'node:child_process';

export default function backUp() {
  execFileSync('sleep', ['60']);
}
