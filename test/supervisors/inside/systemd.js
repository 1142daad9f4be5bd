// Runs the README's example under the manual's unit.
import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { isReady, makeOutput, readOutput } from './output.js';
import { read, sh, until } from './shell.js';

export function runCase(given) {
  return given.taskLimits ? runUnderEachLimit(given) : runUnit(given);
}

async function runUnit({ mode, events, more = '', stop = 'stop' }) {
  const folder = makeOutput();
  const unit = basename(folder);
  const settings = `WorkingDirectory=${folder}\nEnvironment=MODE=${mode} EVENTS=${events}\n${more}\n`;
  writeFileSync(`/etc/systemd/system/${unit}.service`, read('/srv/unit') + settings);
  const show = (field) => sh(`systemctl show -P ${field} ${unit}`);
  const isOver = () => /inactive|failed/.test(show('ActiveState'));
  sh(`systemctl start ${unit}`);
  // With too few tasks, Node itself can hang as it starts. The result then says that it was not ready.
  await until('the start', () => isReady(folder) || isOver(), { limit: 30_000 }).catch(() => {});
  sh(`systemctl ${stop} ${unit}`);
  await until('the end', isOver);
  return { code: `${show('Result')} ${show('ExecMainStatus')}`, ...readOutput(folder) };
}

/** The result under the last limit, and how the others went. */
async function runUnderEachLimit({ taskLimits, ...given }) {
  const results = [];
  for (const limit of taskLimits)
    results.push({ limit, ...(await runUnit({ ...given, more: `TasksMax=${limit}` })) });
  const started = results.filter(({ wasReady }) => wasReady);
  const lost = started.filter(({ code, saved }) => code !== 'success 0' || saved !== given.events);
  return {
    ...results.at(-1),
    startedUnder: started.map(({ limit }) => limit),
    someRefused: started.length < results.length,
    lostUnder: lost.map(({ limit }) => limit),
  };
}
