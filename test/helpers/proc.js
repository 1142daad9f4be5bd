import { existsSync } from 'node:fs';

/** Whether the tests run under without-proc.sh. */
export const IS_PROC_HIDDEN = existsSync('/proc/real');
/** Where a test's own checks find /proc, even if lastrites cannot. */
export const PROC = IS_PROC_HIDDEN ? '/proc/real' : '/proc';
