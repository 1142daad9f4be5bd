// Every entry of the corpus. CONTRIBUTING.md describes their fields.
import { readdirSync } from 'node:fs';

const FOLDER = new URL('entries/', import.meta.url);
const files = readdirSync(FOLDER).toSorted();
const modules = await Promise.all(files.map((file) => import(new URL(file, FOLDER))));

export const ENTRIES = modules.flatMap((module) =>
  Object.entries(module.default).map(([name, entry]) => ({ name, ...entry })),
);
