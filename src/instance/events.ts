import { aFunction, checkValue, oneOf } from '../plan/check.js';
import type { HandlerReport, Report } from '../plan/report-types.js';
import type { HandlerInfo, Reason } from '../plan/types.js';
import type { Observer } from '../run/ports.js';
import { callSafely } from '../runtime/output.js';

/** What the listener of each event is given. */
export interface ShutdownEvents {
  start: Reason;
  /** A handler's first attempt begins. */
  handlerStart: Pick<HandlerInfo, 'name' | 'phase' | 'where'>;
  /** Its last attempt has ended. A handler that is skipped has neither event. */
  handlerEnd: HandlerReport;
  end: Report;
}

export type Listener<Name extends keyof ShutdownEvents> = (value: ShutdownEvents[Name]) => unknown;

/** Unlike an EventEmitter, it goes on to the next listener when one throws. */
export class Events {
  readonly #listeners: { [Name in keyof ShutdownEvents]: Listener<Name>[] } = {
    start: [],
    handlerStart: [],
    handlerEnd: [],
    end: [],
  };

  on<Name extends keyof ShutdownEvents>(name: Name, listener: Listener<Name>): void {
    this.#check(name, listener);
    this.#listeners[name].push(listener);
  }

  off<Name extends keyof ShutdownEvents>(name: Name, listener: Listener<Name>): void {
    this.#check(name, listener);
    const index = this.#listeners[name].lastIndexOf(listener);
    if (index >= 0) this.#listeners[name].splice(index, 1);
  }

  emit<Name extends keyof ShutdownEvents>(name: Name, value: ShutdownEvents[Name]): void {
    for (const listener of this.#listeners[name].slice()) {
      void callSafely(`a listener for \`${name}\``, () => listener(value));
    }
  }

  /** Turns a run's progress into the two handler events. */
  observe(): Observer {
    return {
      attemptStart: ({ name, phase, where }, { attempt }) => {
        if (attempt === 1) this.emit('handlerStart', { name, phase, where });
      },
      handlerEnd: (_, row) => {
        if (row.attempts > 0) this.emit('handlerEnd', { ...row });
      },
    };
  }

  #check(name: unknown, listener: unknown): void {
    checkValue('event', name, oneOf(...Object.keys(this.#listeners)));
    checkValue('listener', listener, aFunction);
  }
}
