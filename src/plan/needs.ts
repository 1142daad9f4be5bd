import { createTypeError, showValue } from '../runtime/errors.js';
import { aString, findNearest, type Rule } from './check.js';
import type { Handler, Step } from './types.js';

export const aNameList: Rule = {
  accepts: (value) => (Array.isArray(value) ? [...value] : [value]).every(aString.accepts),
  expected: "a handler's name, or an array of names",
};

/**
 * The ids of the handlers that a step needs. Names are looked up once, at registration: a handler
 * that takes one of them later may do something else, in any phase.
 */
export function resolveNeeds(step: Step, byName: ReadonlyMap<string, Handler>): number[] {
  return (step.needs ?? []).map((name) => {
    const refuse = (problem: string): never => {
      throw createTypeError(
        'ERR_LASTRITES_BAD_OPTION',
        `${showValue(name)} in \`needs\` ${problem}`,
      );
    };
    const need = byName.get(name)?.step;
    if (!need) {
      const guess = findNearest(name, [...byName.keys()]);
      const advice = guess ? `Did you mean ${showValue(guess)}?` : 'Register that handler first.';
      return refuse(`is not registered. ${advice}`);
    }
    if (need.afterDeath)
      refuse('has `afterDeath`, so it may run when no other handler can. Drop one of the two.');
    if (!need.terminate)
      refuse('has `terminate: false`, so it is no part of the shutdown. Drop one of the two.');
    if (need.phase >= step.phase) {
      refuse(
        `is in phase ${need.phase}, and this handler is in phase ${step.phase}. ` +
          `Set \`phase\` to ${need.phase + 1} or more.`,
      );
    }
    return need.id;
  });
}
