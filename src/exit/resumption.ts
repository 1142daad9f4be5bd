// Somebody else's `process.exit()`, or Node's own exit, has been held in our `exit` listener until
// the runs were over. This decides whether it can now go on, or we have to end the process instead.
import { Risk } from '../runtime/shared-state.js';

export interface ResumptionFacts {
  isMainThread: boolean;
  /** Whether a trigger has committed this instance to ending the process. */
  isCommitted: boolean;
  /** Whether the watchdog finished the run, and so has judged the risk already. */
  wasHandedOver: boolean;
  /** Whether this instance has had a run, or has a thread that did not stop. */
  mayHang: boolean;
  /** The code that the application asked for. */
  ownCode: number;
  /** Of all the runs in the process. */
  verdict: { code: number; risk: Risk };
  /** Under `reraise`, the signal to die by. */
  signal: NodeJS.Signals | undefined;
  /** A function, because it can block while it watches libuv's pool. */
  assessRisk(): Risk;
  /** Whether a watchdog has an inspector session open, of which Node's exit would print a line. */
  isInspected(): boolean;
}

/** An exit that we make in place of the one that is under way. */
export interface Departure {
  risk: Risk;
  signal: NodeJS.Signals | undefined;
  /** The watchdog stops the handlers' threads itself, if it finished the run. */
  stopsRunners: boolean;
}

export interface Resumption {
  /** The new `process.exitCode`, if it is to be set. */
  code: number | undefined;
  /** `undefined` if the exit that is under way can go on. */
  departure: Departure | undefined;
}

export function decideResumption(facts: ResumptionFacts): Resumption {
  const { isCommitted, verdict, ownCode } = facts;
  // An unset code stays unset, for Node to fill in.
  const hasCode = isCommitted && (verdict.code !== 0 || ownCode !== 0);
  return { code: hasCode ? verdict.code : undefined, departure: chooseDeparture(facts) };
}

function chooseDeparture(facts: ResumptionFacts): Departure | undefined {
  // A worker's exit ends only that thread.
  if (!facts.isMainThread) return undefined;
  const risk = findRisk(facts);
  const { signal, wasHandedOver } = facts;
  if (risk === Risk.none && !signal && !facts.isInspected()) return undefined;
  return { risk, signal, stopsRunners: !wasHandedOver };
}

function findRisk(facts: ResumptionFacts): Risk {
  if (facts.wasHandedOver) return facts.verdict.risk;
  return facts.mayHang ? facts.assessRisk() : Risk.none;
}
