import { describeError, reviveError, type ErrorInfo } from '../runtime/error-info.js';
import type { Reason } from './types.js';

export function describeReason(reason: Reason): Reason<ErrorInfo> {
  return reason.type === 'crash' ? { type: 'crash', error: describeError(reason.error) } : reason;
}

export function reviveReason(reason: Reason<ErrorInfo>): Reason {
  return reason.type === 'crash' ? { type: 'crash', error: reviveError(reason.error) } : reason;
}
