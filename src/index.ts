export { createShutdown, type Shutdown } from './instance/create-shutdown.js';
export { DEFAULT_TRIGGERS } from './plan/triggers.js';
export type { ShutdownEvents } from './instance/events.js';
export type { HandlerOptions } from './plan/handler.js';
export type { ShutdownOptions } from './plan/options.js';
export type {
  HandlerContext,
  HandlerFunction,
  HandlerInfo,
  PartContext,
  Reason,
} from './plan/types.js';
export type { ErrorInfo } from './runtime/error-info.js';
export type { HandlerReport, HandlerStatus, Report } from './plan/report-types.js';
