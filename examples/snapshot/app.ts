// A Map of 500,000 entries is saved on all cores as the process ends, and restored at the next start.
// What is restored is the last snapshot that was finished, however the process ended.
//
//   node --import tsx examples/snapshot/app.ts
import { createShutdown, DEFAULT_TRIGGERS } from 'lastrites';
import { restore, tidy, type Commit, type Part } from './store.ts';

interface Session {
  user: string;
  seenAt: number;
}

const folder = process.env.SNAPSHOTS ?? 'snapshots';
const size = Number(process.env.ENTRIES ?? 500_000);
const timeout = Number(process.env.TIMEOUT ?? 9000);
const ENTRIES_PER_PART = 10_000;

// Restore before you register: a signal in between would save an empty Map over the snapshot.
export const sessions = restore<number, Session>(folder);
tidy(folder);
console.log(`restored ${sessions.size} sessions`);

// In place of real traffic: sessions come, and the oldest go.
let lastId = [...sessions.keys()].at(-1) ?? 0;
function addSession(): void {
  lastId++;
  sessions.set(lastId, { user: `user-${lastId}`, seenAt: Date.now() });
  sessions.delete(lastId - size);
}
do addSession();
while (sessions.size < size);
const writer = setInterval(addSession, 1);

export const shutdown = createShutdown({
  timeout,
  triggers: [...DEFAULT_TRIGGERS, 'exit'],
  reporter: 'text',
});
const store = new URL('./store.ts', import.meta.url);

// Timers and requests run between two parts, so whatever changes the Map has to stop first.
shutdown.register(() => clearInterval(writer), { name: 'stop', phase: 1 });
shutdown.register<Part>(store, {
  name: 'write',
  export: 'write',
  phase: 2,
  needs: 'stop',
  reserve: timeout / 2,
  *parts() {
    const entries: [number, Session][] = [];
    const take = (): Part => ({ folder, json: JSON.stringify(entries.splice(0)) });
    for (const entry of sessions) if (entries.push(entry) === ENTRIES_PER_PART) yield take();
    if (entries.length > 0) yield take();
  },
});
shutdown.register<Commit>(store, {
  name: 'commit',
  export: 'commit',
  phase: 3,
  needs: 'write', // If a part is missing, the old snapshot stays.
  reserve: timeout / 10,
  data: () => ({ folder, size: sessions.size }),
});

await shutdown.ready();
console.log(`ready; press Ctrl+C to save a snapshot in ${folder}`);
