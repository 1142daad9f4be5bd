// Programs made of the snippets in the manual, so that what users copy is what is tested.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createProject, ROOT } from './app.js';
import { startChild } from './child.js';

/** The blocks of one language under a heading. */
export function readSnippets(page, heading, language = 'js') {
  const sections = readFileSync(join(ROOT, page), 'utf8').split(/^#+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(new RegExp(`^\`{3}${language}\n([^]*?)^\`{3}`, 'gm'))].map(
    (match) => match[1],
  );
}

/** A recipe between `before` and `after`, with what the page assumes. */
export function writeRecipe(heading, { before = '', after = '' } = {}) {
  const [assumed] = readSnippets('docs/recipes.md', 'Recipes');
  const [recipe] = readSnippets('docs/recipes.md', heading);
  const start = recipe.includes('const shutdown') ? assumed.replace(/^const.*/m, '') : assumed;
  return [
    start,
    "import { setTimeout as sleep } from 'node:timers/promises';",
    before,
    recipe,
    after,
  ].join('\n');
}

export function startSource(t, source, { files, flags = [], command, env, ...options } = {}) {
  const cwd = createProject(t, { 'app.js': source, ...files });
  return startChild(t, command ?? [process.execPath, ...flags, 'app.js'], {
    ...options,
    cwd,
    env: { LASTRITES_REPORT: 'report.json', ...env },
  });
}

export const READY = "await shutdown.ready(); setInterval(() => {}, 1e6); console.log('ready');";
