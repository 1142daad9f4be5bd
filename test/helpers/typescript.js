// ava loads this before each file. tsx is slow to start, and only the in-process tests need it.
import test from 'ava';
import { readFileSync } from 'node:fs';

const source = readFileSync(new URL(test.meta.file), 'utf8');
if (/from '.*(\.ts|\/fake-\w+\.js)';/.test(source)) await import('tsx');
