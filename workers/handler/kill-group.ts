/** Ends a child, with all that it has started. It leads its process group. */
export function killOwnGroup(): void {
  process.kill(process.platform === 'win32' ? process.pid : -process.pid, 'SIGKILL');
}
