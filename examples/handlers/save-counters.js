import { writeFileSync } from 'node:fs';

export default function saveCounters({ data }) {
  writeFileSync('counters.json', JSON.stringify([...data]));
}
