export { createShutdown, type Shutdown } from './shutdown.js';
export { DEFAULT_TRIGGERS } from './plan/triggers.js';
export type { ShutdownEvents } from './host/events.js';
export type { HandlerOptions } from './plan/handler.js';
export type { ShutdownOptions } from './plan/options.js';
export type { HandlerContext, HandlerFunction, HandlerInfo, Reason } from './plan/types.js';
export type { ErrorInfo } from './run/error-info.js';
export type { HandlerReport, HandlerStatus, Report } from './run/report.js';
