import { createTypeError, showValue } from '../runtime/errors.js';
import { warn } from '../runtime/output.js';

/** What an option accepts, and the words that tell a user so. */
export interface Rule {
  accepts: (value: unknown) => boolean;
  expected: string;
}

/** Throws for anything but an object whose every key has a rule that accepts its value. */
export function checkOptions(options: unknown, rules: Record<string, Rule>, caller: string): void {
  if (!isRecord(options)) {
    throw createTypeError(
      'ERR_LASTRITES_BAD_OPTION',
      `The options of ${caller} are ${showValue(options)}. Pass an object, or leave them out.`,
    );
  }
  for (const [name, value] of Object.entries(options)) {
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined;
    if (!rule) {
      const known = Object.keys(rules);
      const guess = findNearest(name, known);
      throw createTypeError(
        'ERR_LASTRITES_UNKNOWN_OPTION',
        `${caller} has no option ${showValue(name)} (received ${showValue(value)}). ` +
          (guess ? `Did you mean \`${guess}\`?` : `Its options are ${known.join(', ')}.`),
      );
    }
    if (value !== undefined) checkValue(name, value, rule);
  }
}

export function checkValue(name: string, value: unknown, rule: Rule): void {
  if (rule.accepts(value)) return;
  throw createTypeError(
    'ERR_LASTRITES_BAD_OPTION',
    `\`${name}\` is ${showValue(value)}. Pass ${rule.expected}.`,
  );
}

const warnedSubjects = new Set<string>();

/** A time below `least` is allowed, but was most likely meant as seconds. */
export function warnOfSeconds(caller: string, name: string, ms = 0, least = 50): void {
  const subject = `The \`${name}\` of ${caller}`;
  if (ms === 0 || ms >= least || warnedSubjects.has(subject)) return;
  warnedSubjects.add(subject);
  warn(
    'ERR_LASTRITES_SHORT_TIMEOUT',
    `${subject} is ${ms} milliseconds. For ${ms} seconds, pass ${ms * 1000}.`,
  );
}

export const aBoolean: Rule = {
  accepts: (value) => typeof value === 'boolean',
  expected: 'true or false',
};
export const aFunction: Rule = {
  accepts: (value) => typeof value === 'function',
  expected: 'a function',
};
export const aString: Rule = {
  accepts: (value) => typeof value === 'string' && value !== '',
  expected: 'a string that is not empty',
};
export const aTimeout: Rule = {
  accepts: (value) => typeof value === 'number' && value > 0,
  expected: 'a number of milliseconds above 0, or Infinity',
};
export const aDelay: Rule = {
  accepts: (value) => typeof value === 'number' && Number.isFinite(value) && value >= 0,
  expected: 'a finite number of milliseconds, 0 or more',
};
export const anExitCode: Rule = {
  accepts: (value) => anInteger(0).accepts(value) && Number(value) <= 255,
  expected: 'an integer from 0 to 255',
};

export function anInteger(least = -Infinity): Rule {
  return {
    accepts: (value) => Number.isSafeInteger(value) && Number(value) >= least,
    expected: least === -Infinity ? 'an integer' : `an integer, ${least} or more`,
  };
}

export function oneOf(...choices: unknown[]): Rule {
  return {
    accepts: (value) => choices.includes(value),
    expected: choices.map(showValue).join(' or '),
  };
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The known word that `word` is a likely slip for: another case, or about a letter off. */
export function findNearest(word: string, known: readonly string[]): string | undefined {
  const typed = shorten(word.toLowerCase());
  return (
    known.find((candidate) => candidate.toLowerCase() === word.toLowerCase()) ??
    known.find((candidate) => shorten(candidate.toLowerCase()).some((form) => typed.includes(form)))
  );
}

function shorten(word: string): string[] {
  return [word, ...word.split('').map((_, index) => word.slice(0, index) + word.slice(index + 1))];
}
