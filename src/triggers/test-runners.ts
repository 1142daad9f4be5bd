// Whether tests run in this very process. A runner's environment variables would not tell, since a
// service that a test spawns inherits them.
import type { EventEmitter } from 'node:events';
import { isBuiltinLoaded } from '../runtime/builtins.js';

const VITEST = '__vitest_worker__';
/** A test runner uses these events to decide whether the tests have passed. */
const VERDICT_EVENTS = ['beforeExit', 'exit', 'uncaughtException', 'unhandledRejection'];

/** node:test removes its listeners when its tests are over, so this is remembered. */
let hasSeenNodeTest = false;

export function isInsideTestRunner(): boolean {
  hasSeenNodeTest ||= process.listeners('beforeExit').some(isNodeTestListener);
  return (
    hasSeenNodeTest ||
    VITEST in globalThis ||
    Symbol.for('jest-native-promise') in globalThis ||
    Symbol.for('$$jest-matchers-object') in globalThis
  );
}

export function isForTestRunner(name: string): boolean {
  return VERDICT_EVENTS.includes(name) && isInsideTestRunner();
}

/** Calls back when node:test starts its first test. Returns the function that stops the watching. */
export function watchForNodeTest(callback: () => void): () => void {
  const emitter: EventEmitter = process;
  const check = (name: string, listener: Function): void => {
    if (name !== 'beforeExit' || !isNodeTestListener(listener)) return;
    hasSeenNodeTest = true;
    callback();
  };
  emitter.on('newListener', check);
  return () => void emitter.off('newListener', check);
}

/** Vitest ends its workers with SIGTERM. A SIGTERM that a test emits comes without its number. */
export function isVitestStop(name: string, number: unknown): boolean {
  return name === 'SIGTERM' && typeof number === 'number' && VITEST in globalThis;
}

/**
 * Importing node:test leaves a trace only in the undocumented `moduleLoadList`. With its first test
 * it adds a `beforeExit` listener, which has this name in Node 20 to 26:
 * https://github.com/nodejs/node/blob/main/lib/internal/test_runner/harness.js
 */
function isNodeTestListener({ name }: Function): boolean {
  return name === 'exitHandler' && isBuiltinLoaded('test') === true;
}
